"""Runs' folders: taking a new one, going on in an old one, and finding the newest."""

import itertools
import os
import re
from contextlib import suppress
from pathlib import Path

DEFAULT_ROOT = "runs"

CONFIG, CHECKPOINT, METRICS, CURVES, SUMMARY = OUTPUTS = (
    "config.yaml",
    "last.ckpt",
    "metrics.csv",
    "curves.png",
    "summary.json",
)


def claim_folder(root: Path) -> Path:
    """``root`` if it holds no run, or else the first free one of ``root/run_2``, ``root/run_3``, ...

    An empty config marks the folder as taken.
    """
    folder, numbers = root, itertools.count(2)
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        if not any((folder / name).exists() for name in OUTPUTS):
            with suppress(FileExistsError):  # Of runs that start together, only one can make the file.
                (folder / CONFIG).touch(exist_ok=False)
                return folder
        folder = root / f"run_{next(numbers)}"


def release_if_unused(folder: Path) -> None:
    """Give back a claimed folder whose run never started."""
    with suppress(OSError):
        if (folder / CONFIG).stat().st_size == 0:
            (folder / CONFIG).unlink()
            folder.rmdir()  # It stays if it holds anything else.


def own_folder(checkpoint: Path) -> Path | None:
    """The folder of the run whose latest state this is. A copy kept elsewhere, or read-only, has none."""
    folder = checkpoint.parent
    in_a_run = checkpoint.name == CHECKPOINT and (folder / CONFIG).is_file() and (folder / METRICS).is_file()
    return folder if in_a_run and os.access(folder, os.W_OK) and os.access(checkpoint, os.W_OK) else None


def belongs_to(folder: Path, root: Path) -> bool:
    """Whether ``claim_folder(root)`` could have given this folder."""
    folder, root = folder.resolve(), root.resolve()
    return folder == root or (folder.parent == root and bool(re.fullmatch(r"run_\d+", folder.name)))


def find_checkpoint(name: str, root: Path) -> Path:
    """The file that ``--ckpt_path`` names: itself, a run's folder, or ``last`` for the newest in ``root``."""
    path = Path(name).expanduser()
    if name != "last" or path.is_file():
        return path / CHECKPOINT if path.is_dir() else path
    found = [file for depth in range(3) for file in root.glob("*/" * depth + CHECKPOINT)]
    if not found:
        raise FileNotFoundError(
            f"--ckpt_path last found no {CHECKPOINT} under {root}; "
            "name the file, or the runs' folder with --trainer.default_root_dir"
        )
    return max(found, key=lambda file: file.stat().st_mtime_ns)
