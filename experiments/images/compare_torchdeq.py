"""Train the multi-scale example with this package and with TorchDEQ, on one recipe.

Needs the benchmark extra.
"""

import argparse
import time
from dataclasses import replace

import torch
from torchdeq import get_deq

from examples.multiscale_mnist import Model, accuracy, train
from torch_nemo.cli.terminal.outputs import print_table
from torch_nemo.training import SampleData


class OurModel(Model):
    """The example's model, with the budget of steps that TorchDEQ gets. Neither warns when it runs out."""

    solver = replace(Model.solver, max_iter=30, on_failure="ignore")


class TorchDEQModel(Model):
    """The same solver, budget and relative tolerance. TorchDEQ measures that in ℓ2, over all of the state."""

    def __init__(self) -> None:
        super().__init__()
        options = {"solver": "anderson", "max_iter": 30, "tol": 1e-2, "stop_mode": "rel"}
        self.deq = get_deq(
            ift=True, **{f"{way}_{key}": value for way in "fb" for key, value in options.items()}
        )

    def equilibrium(self, u: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.deq(lambda *z: self.cell(z, u), self.start(u))[0][-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", default="data", help="the folder of MNIST")
    parser.add_argument("--steps", type=int, default=400)
    args = parser.parse_args()
    data, rows = SampleData("mnist", args.root, 64), []
    data.describe()  # reads the files before the clock starts
    for name, kind in (("torch-nemo", OurModel), ("TorchDEQ", TorchDEQModel)):
        torch.manual_seed(0)
        model, start = kind(), time.process_time()
        train(model, data, args.steps)
        rows.append([name, f"{time.process_time() - start:.0f}", f"{accuracy(model, data):.2%}"])
    print_table(["library", "CPU seconds", "test accuracy"], rows)
