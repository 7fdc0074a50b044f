"""Fill in a depth map from a few of its pixels, guided by the colour picture.

A small network turns the picture into the weights of ``nemo.Propagation2d``, and learns through its solve.
The folder holds pairs ``NAME_colour.png`` and ``NAME_depth.png``, in which a depth of 0 is a hole.
The script needs the experiments extra.
"""

import argparse
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor, nn
from torch.nn.functional import interpolate, max_pool2d, pad
from tqdm import trange

import torch_nemo as nemo

#: Each training crop has a share of known pixels in this range.
TRAINING_SHARES = 0.001, 0.03
TEST_SHARES = 0.01, 0.001
STEPS = 3600

#: From the values, the known pixels and the guide to the whole depth map.
Model = Callable[[Tensor, Tensor, Tensor], Tensor]


class UNet(nn.Module):
    """It takes pictures of any size, and starts by returning zeros."""

    def __init__(self, inputs: int, outputs: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.down = nn.ModuleList(map(block, [inputs, *widths], widths))
        self.up = nn.ModuleList(block(fine + coarse, fine) for fine, coarse in pairwise(widths))
        self.head = nn.Conv2d(widths[0], outputs, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        levels = [self.down[0](x.contiguous(memory_format=torch.channels_last))]
        for down in self.down[1:]:
            levels.append(down(max_pool2d(levels[-1], 2, ceil_mode=True)))
        x = levels.pop()
        for up, fine in zip(self.up[::-1], levels[::-1], strict=True):
            x = up(torch.cat([fine, interpolate(x, fine.shape[2:], mode="bilinear")], 1))
        return self.head(x).contiguous()


def block(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1),
        nn.ReLU(inplace=True),
        nn.Conv2d(outputs, outputs, 3, padding=1),
        nn.ReLU(inplace=True),
    )


def differences(picture: Tensor, offsets: Sequence[tuple[int, int]]) -> Tensor:
    """For each offset, a channel with the mean distance of each pixel from that neighbour."""
    height, width = picture.shape[2:]
    padded = pad(picture, (1, 1, 1, 1), mode="replicate")
    neighbours = [padded[..., 1 + i : 1 + i + height, 1 + j : 1 + j + width] for i, j in offsets]
    return torch.stack([(there - picture).abs().mean(1) for there in neighbours], 1)


class GuidedPropagation(nn.Module):
    """Spreads the known values, with weights that a U-Net works out from the guide.

    The weights start as a power of the guide's differences. The network never sees the values, so they
    may have any unit, and the result lies between them.
    """

    #: The weights' logarithms stay within this limit, so that the layer can resolve their ratios.
    limit = 11

    def __init__(self, guide_channels: int = 3) -> None:
        super().__init__()
        self.propagation = nemo.Propagation2d(neighbours=8)
        links = len(self.propagation.offsets)
        self.network = UNet(guide_channels + links + 1, links, widths=(16, 24, 32, 48))

    def forward(self, values: Tensor, confidence: Tensor, guide: Tensor) -> Tensor:
        """Each is ``(batch, channels, H, W)``. The confidence is boolean, and the guide lies in [0, 1]."""
        edges = (differences(guide, self.propagation.offsets) + 0.01).log() + 3
        features = torch.cat([4 * guide - 2, edges + 0.5, 3 * confidence.to(guide)], 1)
        logarithms = 3 * self.network(features) - 4 * edges
        weights = (self.limit * (logarithms / self.limit).tanh()).exp()
        return self.propagation(values, confidence, weights.to(values))


class Scene(NamedTuple):
    #: ``(3, H, W)``, in [0, 1].
    colour: Tensor
    #: ``(1, H, W)``, and 0 in its holes.
    depth: Tensor


def read_scenes(folder: Path) -> list[Scene]:
    """The folder's scenes, in the order of their names."""
    scenes = []
    for path in sorted(folder.glob("*_colour.png")):
        depth_path = path.with_name(path.name.removesuffix("colour.png") + "depth.png")
        if not depth_path.exists():
            raise SystemExit(f"{path} has no depth map: {depth_path.name} is missing.")
        colour = torch.tensor(np.array(Image.open(path).convert("RGB"))).movedim(2, 0) / 255
        depth = torch.tensor(np.array(Image.open(depth_path).convert("F")))[None]
        if depth.shape[1:] != colour.shape[1:] or not depth.any():
            raise SystemExit(f"{depth_path} must have the size of {path.name}, and a depth other than 0.")
        scenes.append(Scene(colour, depth))
    if len(scenes) < 2:
        raise SystemExit(f"{folder} must hold two or more pairs NAME_colour.png and NAME_depth.png.")
    return scenes


def choose_known(depth: Tensor, share: float, generator: torch.Generator | None = None) -> Tensor:
    """That share of the pixels outside the holes, at random, and at least one."""
    scores = torch.rand(depth.shape, generator=generator).where(depth > 0, 2)
    count = max(1, round(share * (depth > 0).sum().item()))
    return scores <= scores.flatten().kthvalue(count).values


def random_crop(
    scenes: Sequence[Scene], side: int, shares: tuple[float, float]
) -> tuple[Tensor, Tensor, Tensor]:
    """The depth, the known pixels and the colour. The crop is turned, and its colours are changed."""
    both = torch.cat(scenes[int(torch.randint(len(scenes), ()))])
    top, left = (int(torch.randint(length - side + 1, ())) for length in both.shape[1:])
    both = both[:, top : top + side, left : left + side].rot90(int(torch.randint(4, ())), (1, 2))
    colour, depth = (both.flip(2) if torch.rand(()) < 0.5 else both).split([3, 1])
    colour = colour[torch.randperm(3)] ** (0.2 * torch.randn(())).exp() * (0.2 * torch.randn(3, 1, 1)).exp()
    colour = colour + 0.02 * torch.rand(()) ** 3 * torch.randn_like(colour)
    least, most = shares
    share = least * (most / least) ** torch.rand(()).item()
    return depth, choose_known(depth, share), colour.clamp(0, 1)


def rmse(found: Tensor, depth: Tensor) -> Tensor:
    """That of each picture, outside its holes."""
    squares = (found - depth).where(depth > 0, 0).square().sum((1, 2, 3))
    return (squares / (depth > 0).sum((1, 2, 3)).clamp_min(1) + 1e-12).sqrt()


def train(
    model: nn.Module,
    scenes: Sequence[Scene],
    steps: int = STEPS,
    side: int = 64,
    batch: int = 4,
    rate: float = 2e-3,
    shares: tuple[float, float] = TRAINING_SHARES,
) -> None:
    """Each step takes a batch of square crops with that side. The rate rises and then falls to 0."""
    device = next(model.train().parameters()).device
    side = min(side, *(min(scene.depth.shape[1:]) for scene in scenes))
    optimizer = torch.optim.Adam(model.parameters(), rate, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 30, 1, 2 * (1 - step / steps))
    )
    for _ in trange(steps, desc="training", disable=None):
        crops = [random_crop(scenes, side, shares) for _ in range(batch)]
        depth, known, colour = (torch.stack(part).to(device) for part in zip(*crops, strict=True))
        optimizer.zero_grad()
        rmse(model(depth * known, known, colour), depth).mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    model.eval()


@torch.no_grad()
def complete(model: Model, scene: Scene, known: Tensor) -> Tensor:
    return model((scene.depth * known)[None], known[None], scene.colour[None])[0]


def score(model: Model, scenes: Sequence[Scene], share: float, draws: int = 3) -> float:
    """The mean of the scenes' errors. Every model gets the same draws of known pixels."""
    generator, errors = torch.Generator().manual_seed(0), []
    for scene in scenes:
        for _ in range(draws):
            found = complete(model, scene, choose_known(scene.depth, share, generator))
            errors.append(rmse(found[None], scene.depth[None]).item())
    return mean(errors)


def draw(model: Model, scene: Scene, path: Path) -> None:
    height, width = scene.depth.shape[1:]
    figure = Figure((13, 3 * height / width + 0.4), layout="constrained")
    picture, *filled, truth = figure.subplots(1, 2 + len(TEST_SHARES))
    depths = scene.depth[scene.depth > 0]
    colours = {"vmin": depths.min().item(), "vmax": depths.max().item(), "cmap": "turbo"}
    for axes, share in zip(filled, TEST_SHARES, strict=True):
        known = choose_known(scene.depth, share, torch.Generator().manual_seed(0))
        axes.imshow(complete(model, scene, known)[0].numpy(), **colours)
        axes.set_title(f"filled in from {known.sum():,} pixels ({share:.1%})")
    picture.imshow(scene.colour.movedim(0, 2).numpy())
    rows, columns = known[0].numpy().nonzero()
    picture.plot(columns, rows, "o", color="white", markeredgecolor="black", markersize=3)
    picture.set_title(f"the guide, and {known.sum():,} known pixels")
    shown = truth.imshow(scene.depth[0].where(scene.depth[0] > 0, torch.nan).numpy(), **colours)
    truth.set_title("the true depth")
    for axes in figure.axes:
        axes.set_axis_off()
    figure.colorbar(shown, ax=truth, label="value in the depth file")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--train", type=int, help="how many of the first scenes train; by default two thirds")
    parser.add_argument("--test", type=int, help="how many of the last scenes test; by default a fifth")
    parser.add_argument("--steps", type=int, default=STEPS, help=f"of training; by default {STEPS}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu", help="where to train")
    parser.add_argument(
        "--out", type=Path, default=Path("depth.png"), help="the weights go beside it, as .pt"
    )
    args = parser.parse_args()
    scenes = read_scenes(args.folder)
    training = 2 * len(scenes) // 3 if args.train is None else args.train
    testing = max(len(scenes) // 5, 1) if args.test is None else args.test
    if min(training, testing, args.steps) < 1 or training + testing > len(scenes):
        parser.error(
            f"--steps, --train and --test must be positive, and the last two share {len(scenes)} scenes"
        )
    args.out.parent.mkdir(parents=True, exist_ok=True)
    print(f"Training on the first {training} of {len(scenes)} scenes, and testing on the last {testing}")
    torch.manual_seed(args.seed)
    model = GuidedPropagation(3)
    before = [score(model, scenes[-testing:], share) for share in TEST_SHARES]
    train(model.to(args.device), scenes[:training], args.steps)
    torch.save(model.cpu().state_dict(), args.out.with_suffix(".pt"))
    for share, untrained in zip(TEST_SHARES, before, strict=True):
        trained = score(model, scenes[-testing:], share)
        print(f"Test RMSE with 1 pixel in {1 / share:.0f} known: {trained:.3f} (untrained: {untrained:.3f})")
    draw(model, scenes[-testing], args.out)
    print(f"Wrote {args.out} and {args.out.with_suffix('.pt')}")


if __name__ == "__main__":
    main()
