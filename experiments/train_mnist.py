"""Train the dense equilibrium network on all of MNIST. Takes any flag of ``torch-nemo fit``."""

import sys
from pathlib import Path

from torch_nemo.cli import main

CONFIG = Path(__file__).resolve().parents[1] / "configs" / "mnist_dense.yaml"

if __name__ == "__main__":
    sys.exit(main(["fit", "--config", str(CONFIG), *sys.argv[1:]]))
