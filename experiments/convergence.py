"""Draw every convergence study in ``configs/``. Takes any flag of ``torch-nemo convergence``."""

import argparse
import sys
from pathlib import Path

from torch_nemo.cli import main

CONFIGS = sorted((Path(__file__).resolve().parents[1] / "configs").glob("convergence_*.yaml"))

if __name__ == "__main__":
    chosen = any(
        arg.startswith(("--config", "--matrices", "--ckpt_path", "--trajectories")) for arg in sys.argv
    )
    configs = [] if chosen else [f"--config={path}" for path in CONFIGS]
    status = main(["convergence", *configs, *sys.argv[1:]])
    if status or chosen:
        sys.exit(status)
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--out", default="runs")
    sys.exit(main(["convergence", "--trajectories", f"--out={parser.parse_known_args()[0].out}"]))
