"""Draw every convergence study in ``configs/``. Takes any flag of ``torch-nemo convergence``."""

import sys
from pathlib import Path

from torch_nemo.cli import main

CONFIGS = sorted((Path(__file__).resolve().parents[1] / "configs").glob("convergence_*.yaml"))

if __name__ == "__main__":
    chosen = any(arg.startswith(("--config", "--matrices", "--ckpt_path")) for arg in sys.argv)
    configs = [] if chosen else [f"--config={path}" for path in CONFIGS]
    status = main(["convergence", *configs, *sys.argv[1:]])
    sys.exit(status or (0 if chosen else main(["convergence", "--trajectories", *sys.argv[1:]])))
