"""What the recurrence buys: validation accuracy of one dense layer on MNIST, against the same with A = 0."""

import argparse
import statistics

import torch
from lightning.pytorch import Trainer, seed_everything

from torch_nemo.cli.terminal.outputs import print_table
from torch_nemo.cli.terminal.quiet import quiet_lightning
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.training import SampleData, SampleModel
from torch_nemo.training.splits import as_float

QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)
SETTINGS = {
    "A = 0": {"recurrent": False},
    "defaults": {},
    "γ = 0": {"gamma": 0.0},
    "learned η": {"eta": "learn"},
    "learned η, A starts at 0": {"eta": "learn"},
    "learned η, diagonal constraint": {"eta": "learn", "constraint": "diagonal"},
}


def train(data: SampleData, name: str, width: int, epochs: int, seed: int) -> tuple[float, float]:
    """The validation accuracy, and the share of the entries of A that are not zero."""
    seed_everything(seed, verbose=False)
    layers = [{"type": "dense", "width": width, "tol": 1e-3, **SETTINGS[name]}]
    model = SampleModel(data.input_shape, data.classes, data.mean, data.std, layers, weight_decay=0.1)
    layer = next((module for module in model.network if isinstance(module, EquilibriumLayer)), None)
    if name.endswith("starts at 0"):
        torch.nn.init.zeros_(layer.raw_A)
    trainer = Trainer(devices=1, max_epochs=epochs, limit_val_batches=0, **QUIET)
    trainer.fit(model, datamodule=data)
    inputs, labels = data.splits["val"]
    with torch.no_grad():
        accuracy = (model(as_float(inputs)).argmax(1) == labels).double().mean().item()
        return accuracy, 0.0 if layer is None else (layer.A != 0).double().mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data.root", dest="root", default="data")
    parser.add_argument("--widths", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--epochs", type=int, default=8)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    data, rows = SampleData("mnist", args.root, val_size=10_000), []
    with quiet_lightning():
        for name in SETTINGS:
            rows.append([name])
            for width in args.widths:
                runs = [train(data, name, width, args.epochs, seed) for seed in range(args.seeds)]
                accuracies, shares = zip(*runs, strict=True)
                spread = 100 * (max(accuracies) - min(accuracies)) / 2
                rows[-1] += [
                    f"{100 * statistics.mean(accuracies):.2f} ± {spread:.2f}",
                    f"{statistics.mean(shares):.0%}",
                ]
    print_table(["", *(title for width in args.widths for title in (f"n = {width}", "non-zero"))], rows)
