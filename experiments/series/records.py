"""Print a table of ``docs/series-results.md``: the command's defaults beside three simple models.

The folder has a file NAME.csv for each record, whose target is ``y``. A file NAME_test.csv holds its test
rows, and a column ``run`` tells its recordings apart.
"""

import argparse
import io
import json
import statistics
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from series import simple_models
from torch_nemo import cli
from torch_nemo.cli.terminal.outputs import print_table
from torch_nemo.training.tasks.series.data import SeriesData

RIVALS = {
    "ARX": simple_models.arx_models,
    "output error": simple_models.output_error_models,
    "NARX": simple_models.narx_models,
}


def data_options(path: Path) -> dict[str, Any]:
    options = {"name": "series", "root": str(path), "target": "y"}
    if (test := path.with_stem(f"{path.stem}_test")).exists():
        options["test_root"] = str(test)
    with path.open(encoding="utf-8") as file:
        return options | ({"group": "run"} if "run" in file.readline().strip().split(",") else {})


def rivals(data: SeriesData) -> list[float]:
    """The test error of each."""
    (mean,), (std,) = data.schema.target_scale or ((0,), (1,))

    def standardised(recording: Any) -> simple_models.Part:
        inputs, targets = recording.inputs.double().numpy(), recording.targets.double().numpy()
        return (inputs - data.mean) / data.std, (targets[:, 0] - mean) / std

    train, val, test = (list(map(standardised, data.stages[stage])) for stage in ("train", "val", "test"))
    chosen = [simple_models.best(models(train), val) for models in RIVALS.values()]
    return [std * float(np.sqrt(np.mean(simple_models.errors(model, test) ** 2))) for model in chosen]


def ours(options: dict[str, Any], seed: int) -> dict[str, Any]:
    """The summary of a run, with all of its CPU seconds."""
    flags, start = [f"--data.{key}={value}" for key, value in options.items()], time.process_time()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        cli.main(["fit", *flags, f"--seed_everything={seed}", f"--trainer.default_root_dir={folder}"])
        summary = json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))
    return summary | {"seconds": time.process_time() - start}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rows, ratios = [], []
    for path in sorted(args.folder.glob("*.csv")):
        if not path.stem.endswith("_test"):
            options = data_options(path)
            simple, summary = rivals(SeriesData(**options)), ours(options, args.seed)
            ratios.append(summary["test_rmse"] / min(simple))
            figures = [*simple, summary["test_linear_rmse"], summary["test_rmse"], ratios[-1]]
            facts = str(summary["best_epoch"]), f"{summary['seconds']:.0f}"
            rows.append([path.stem, *(f"{figure:.3g}" for figure in figures), *facts])
    if not rows:
        raise SystemExit(f"{args.folder} has no CSV files.")
    print_table(["record", *RIVALS, "our linear", "ours", "÷ the best", "best epoch", "CPU seconds"], rows)
    print(f"The geometric mean of the ratios is {statistics.geometric_mean(ratios):.2f}.")
