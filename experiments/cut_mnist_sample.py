"""Cut the class-balanced sample of MNIST that ships in the package."""

import argparse
from pathlib import Path

import numpy as np

from torch_nemo.training.readers.datasets import SAMPLE, SOURCES


def first_of_each_digit(labels: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.concatenate([np.flatnonzero(labels == digit)[:count] for digit in range(10)]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path("data"), help="MNIST's folder")
    parser.add_argument("--out", type=Path, default=SAMPLE, help="the file to write")
    args = parser.parse_args()

    x_train, y_train, x_test, y_test = SOURCES["mnist"].read(args.root, True)
    train, test = first_of_each_digit(y_train, 500), first_of_each_digit(y_test, 100)
    np.savez_compressed(
        args.out, x_train=x_train[train], y_train=y_train[train], x_test=x_test[test], y_test=y_test[test]
    )
