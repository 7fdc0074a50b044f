"""Time reading, encoding and splitting a CSV file, beside ``pandas.read_csv``."""

import argparse
import multiprocessing
import random
import resource
import sys
import tempfile
import timeit
from pathlib import Path

import pandas as pd

from torch_nemo.cli.terminal.outputs import print_table
from torch_nemo.training import SampleData


def write(path: Path, rows: int) -> None:
    """Eight columns of numbers, with decimal commas and a few gaps, and two of words."""
    draw = random.Random(0)
    with path.open("w", encoding="utf-8") as file:
        file.write("a;b;c;d;e;f;g;h;city;kind\n")
        for _ in range(rows):
            numbers = [f"{100 * draw.random():.2f}" if draw.random() > 0.01 else "" for _ in range(8)]
            words = draw.choice(["Zürich", "Paris", "Lima"]), draw.choice(["cat", "dog"])
            file.write(";".join([*numbers, *words]).replace(".", ",") + "\n")


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def load(path: Path) -> tuple[float, float, int]:
    """Our least time in three rounds, that of pandas, and how far the process's peak memory rose."""
    before, ours, theirs = peak_bytes(), [], []
    for _ in range(3):
        ours += timeit.repeat(
            lambda: SampleData("csv", str(path), target="kind").describe(), number=1, repeat=1
        )
        theirs += timeit.repeat(lambda: pd.read_csv(path, sep=";", decimal=","), number=1, repeat=1)
    return min(ours), min(theirs), peak_bytes() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[250_000, 500_000, 1_000_000])
    table = []
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("fork").Pool(1) as pool:
            path = Path(folder, "table.csv")
            write(path, rows)
            ours, theirs, memory = pool.apply(load, [path])
            table.append(
                [
                    f"{rows:,}",
                    f"{path.stat().st_size / 1e6:.0f}",
                    f"{ours:.2f}",
                    f"{theirs:.2f}",
                    f"{memory / 1e6:.0f}",
                ]
            )
    print_table(["rows", "file, MB", "ours, s", "pandas, s", "rise in peak memory, MB"], table)
