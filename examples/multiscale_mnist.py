"""Classify MNIST with the equilibrium of a residual cell that works at two scales at once.

It needs the experiments extra. By default it trains on the bundled sample; ``--root DIR`` takes all of MNIST.
"""

import argparse
import itertools

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate, silu

import torch_nemo as nemo
from torch_nemo.training import SampleData

FINE, COARSE = 8, 16


def residual_branch(channels: int) -> nn.Module:
    last = nn.Conv2d(channels, channels, 3, padding=1)
    nn.init.normal_(last.weight, std=0.02)  # a weak branch, so that the cell starts as a contraction
    return nn.Sequential(nn.Conv2d(channels, channels, 3, padding=1), nn.SiLU(), last)


class MultiscaleCell(nn.Module):
    """The state is a fine and a coarse feature map, and each is fed by the other."""

    def __init__(self) -> None:
        super().__init__()
        self.fine, self.coarse = residual_branch(FINE), residual_branch(COARSE)
        self.down, self.up = nn.Conv2d(FINE, COARSE, 3, stride=2, padding=1), nn.Conv2d(COARSE, FINE, 1)
        self.fine_norm, self.coarse_norm = nn.GroupNorm(2, FINE), nn.GroupNorm(4, COARSE)

    def forward(self, z: tuple[Tensor, Tensor], u: Tensor) -> tuple[Tensor, Tensor]:
        fine, coarse = (
            0.3 * part + branch(part) for part, branch in zip(z, (self.fine, self.coarse), strict=True)
        )
        fine = silu(self.fine_norm(u + fine + 0.3 * interpolate(self.up(coarse), scale_factor=2)))
        return fine, silu(self.coarse_norm(0.3 * coarse + self.down(fine)))


class Model(nn.Module):
    solver = nemo.Anderson(nemo.ForwardStep(step=1.0), tol=1e-2)

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(1, FINE, 5, stride=2, padding=2), nn.BatchNorm2d(FINE))
        self.cell, self.head = MultiscaleCell(), nn.Linear(COARSE * 7 * 7, 10)

    def start(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(u), u.new_zeros(len(u), COARSE, 7, 7)

    def equilibrium(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return nemo.fixed_point(lambda z: self.cell(z, u), self.start(u), self.solver).x

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.equilibrium(self.stem(images))[1].flatten(1))


def train(model: nn.Module, data: SampleData, steps: int) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=steps)
    epochs = (data.train_dataloader() for _ in itertools.count())
    for images, labels in itertools.islice(itertools.chain.from_iterable(epochs), steps):
        optimizer.zero_grad()
        cross_entropy(model(images), labels).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def accuracy(model: nn.Module, data: SampleData) -> float:
    model.eval()
    return torch.cat([model(x).argmax(1) == y for x, y in data.test_dataloader()]).float().mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--root", help="the folder of MNIST")
    args = parser.parse_args()
    torch.manual_seed(0)
    model, data = Model(), SampleData("mnist", args.root, 64) if args.root else SampleData(batch_size=64)
    train(model, data, args.steps)
    print(f"Test accuracy: {accuracy(model, data):.1%}")
