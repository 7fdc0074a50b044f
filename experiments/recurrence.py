"""What the recurrence buys: validation accuracy of one dense layer on MNIST, against the same with A = 0."""

import argparse
import json
import statistics
from pathlib import Path

import torch
from lightning.pytorch import Callback

from torch_nemo.cli import main
from torch_nemo.cli.terminal.outputs import print_table
from torch_nemo.training import load_model

LEARNED = "--model.layers.all.eta=learn"
SETTINGS = {
    "A = 0": ["--model.layers.all.recurrent=false"],
    "defaults": [],
    "γ = 0": ["--model.layers.all.gamma=0"],
    "learned η": [LEARNED],
    "learned η, A starts at 0": [LEARNED, "--trainer.callbacks=[{class_path: recurrence.StartAtZero}]"],
    "learned η, diagonal constraint": [LEARNED, "--model.layers.all.constraint=diagonal"],
}


class StartAtZero(Callback):
    def on_train_start(self, trainer, model):
        if trainer.global_step == 0:
            torch.nn.init.zeros_(model.network[2].raw_A)


def cells(runs: list[Path]) -> list[str]:
    """The validation accuracy, and the share of the entries of A that are not zero."""
    accuracies = [100 * json.loads((run / "summary.json").read_text())["val_accuracy"] for run in runs]
    matrices = [getattr(load_model(run)[2], "A", torch.zeros(1)) for run in runs]
    share = statistics.mean((A != 0).double().mean().item() for A in matrices)
    return [
        f"{statistics.mean(accuracies):.2f} ± {(max(accuracies) - min(accuracies)) / 2:.2f}",
        f"{share:.0%}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data.root", dest="root", default="data")
    parser.add_argument("--widths", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--epochs", type=int, default=8)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/recurrence"))
    args = parser.parse_args()
    shared = [
        *("--data.name=mnist", f"--data.root={args.root}", "--data.val_size=10000"),
        *("--model.layers.all.tol=1e-3", "--model.weight_decay=0.1", f"--trainer.max_epochs={args.epochs}"),
        f"--vary=model.layers.all.width={','.join(map(str, args.widths))}",
        f"--vary=seed_everything={','.join(map(str, range(args.seeds)))}",
    ]
    rows = []
    for number, (name, flags) in enumerate(SETTINGS.items()):
        folder = args.out / f"epochs_{args.epochs}" / f"setting_{number}"
        if status := main(["sweep", *shared, *flags, f"--out={folder}"]):
            raise SystemExit(status)
        rows.append([name])
        for width in args.widths:
            rows[-1] += cells(
                [folder / f"width={width},seed_everything={seed}" for seed in range(args.seeds)]
            )
    print_table(["", *(title for width in args.widths for title in (f"n = {width}", "non-zero"))], rows)
