"""Show that a CSV file loads in time and memory linear in its rows. Each size gets a process of its own."""

import argparse
import multiprocessing
import random
import resource
import sys
import tempfile
import time
from pathlib import Path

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


def load(path: Path) -> tuple[float, int]:
    """The CPU time, and how far the process's peak memory rose."""
    before, start = peak_bytes(), time.process_time()
    SampleData("csv", str(path), target="kind").describe()
    return time.process_time() - start, peak_bytes() - before


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[250_000, 500_000, 1_000_000])
    table = []
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("fork").Pool(1) as pool:
            path = Path(folder, "table.csv")
            write(path, rows)
            seconds, memory = pool.apply(load, [path])
            table.append(
                [f"{rows:,}", f"{path.stat().st_size / 1e6:.0f}", f"{seconds:.1f}", f"{memory / 1e6:.0f}"]
            )
    print_table(["rows", "file, MB", "CPU time, s", "rise in peak memory, MB"], table)
