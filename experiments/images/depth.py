"""Print the table of ``docs/propagation.md``: the rivals of ``examples/depth_completion.py``.

The folder has the 30 Middlebury scenes, of which 1 to 20 train, 21 to 24 validate, and 25 to 30 test.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn
from torch.nn.functional import pad

import torch_nemo as nemo
from examples import depth_completion as example
from torch_nemo.cli.terminal.outputs import print_table

_LAYER = nemo.Propagation2d(neighbours=8)
_ALL_AROUND = nemo.Propagation2d(neighbours=8, symmetric=False).offsets


def nearest_known(known: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """``(batch, count, H, W)``: the flat places of each pixel's nearest known ones, and their distances."""
    pixels = np.indices(known.shape[2:]).reshape(2, -1).T
    places, distances = [], []
    for picture in known.flatten(1).numpy():
        ranks = np.arange(1, count + 1).clip(max=picture.sum())
        distance, index = KDTree(pixels[picture]).query(pixels, ranks)
        places.append(np.flatnonzero(picture)[index].T)
        distances.append(distance.T)
    shape = len(known), count, *known.shape[2:]
    return torch.tensor(np.stack(places)).reshape(shape), torch.tensor(np.stack(distances)).float().reshape(
        shape
    )


def at(places: Tensor, channel: Tensor) -> Tensor:
    return channel.flatten(1).gather(1, places.flatten(1)).view_as(places)


def nearest(values: Tensor, known: Tensor, guide: Tensor) -> Tensor:
    return at(nearest_known(known, 1)[0], values)


def by_hand(values: Tensor, known: Tensor, guide: Tensor) -> Tensor:
    """A weight falls with the difference in colour, and with the distance from the nearest known pixel."""
    distance = nearest_known(known, 1)[1]
    weights = (1 + example.differences(guide, _LAYER.offsets) / 0.003) ** -4 * (distance + 1) ** -2.5
    return _LAYER(values, known, weights)


class Explicit(nn.Module):
    """A U-Net that blends each pixel's nearest known values. Steps of propagation may follow.

    The blend starts from the distance and the colour of those pixels. It learns far faster than a
    correction that is added to the nearest value.
    """

    candidates = 20

    def __init__(self, unrolled: int) -> None:
        super().__init__()
        self.unrolled = unrolled
        outputs = self.candidates + len(_ALL_AROUND)
        self.network = example.UNet(7 + 3 * self.candidates, outputs, widths=(16, 24, 32, 48))

    def forward(self, values: Tensor, known: Tensor, guide: Tensor) -> Tensor:
        places, distances = nearest_known(known, self.candidates)
        offered = at(places, values)
        unlike = sum((at(places, channel) - channel).abs() for channel in guide.split(1, 1))
        unlike, far = (unlike / 3 + 0.02).log() + 3, (distances + 1).log() - 2
        relative = (offered - offered.mean(1, keepdim=True)) / (offered.std(1, keepdim=True) + 1e-6)
        edges = (example.differences(guide, _LAYER.offsets) + 0.01).log() + 3.5
        outputs = 3 * self.network(torch.cat([4 * guide - 2, edges, unlike, far, relative], 1))
        blend, links = outputs.split([self.candidates, len(_ALL_AROUND)], 1)
        x = ((blend - 2 * unlike - 2 * far).softmax(1) * offered).sum(1, keepdim=True).where(~known, values)
        if not self.unrolled:
            return x
        weights = (links - 3 * (example.differences(guide, _ALL_AROUND) + 0.01).log()).softmax(1).split(1, 1)
        height, width = x.shape[2:]
        for _ in range(self.unrolled):
            padded = pad(x, (1, 1, 1, 1), mode="replicate")
            heard = (padded[..., 1 + i : 1 + i + height, 1 + j : 1 + j + width] for i, j in _ALL_AROUND)
            x = torch.stack([w * other for w, other in zip(weights, heard, strict=True)]).sum(0)
            x = x.where(~known, values)
        return x


class Trained(NamedTuple):
    build: Callable[[], nn.Module]
    #: The arguments of ``train``. The steps take about as long as those of the example.
    options: dict[str, Any]


FIXED = {"nearest": nearest, "hand": by_hand}
TRAINED = {
    "unet": Trained(partial(Explicit, 0), {"steps": 2700, "side": 128, "batch": 1}),
    "unrolled": Trained(partial(Explicit, 24), {"steps": 2500, "side": 128, "batch": 1}),
    "layer": Trained(example.GuidedPropagation, {}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", choices=[*FIXED, *TRAINED], default=[*FIXED, *TRAINED])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--validate", action="store_true", help="score on the validation scenes")
    args = parser.parse_args()
    torch.set_num_threads(1)
    scenes = example.read_scenes(args.folder)
    scored = scenes[20:24] if args.validate else scenes[24:]
    rows = []
    for name in args.models:
        models: list[example.Model] = [FIXED[name]] if name in FIXED else []
        start = time.process_time()
        for seed in range(args.seeds if name in TRAINED else 0):
            torch.manual_seed(seed)
            models.append(model := TRAINED[name].build())
            example.train(model, scenes[:20], **TRAINED[name].options)
        seconds = (time.process_time() - start) / len(models)
        errors = [[example.score(model, scored, share) for model in models] for share in example.TEST_SHARES]
        cells = [f"{statistics.median(each):.2f} ({min(each):.2f} to {max(each):.2f})" for each in errors]
        rows.append([name, *cells, f"{seconds:.0f}"])
    print_table(["model", *(f"{share:.1%} known" for share in example.TEST_SHARES), "CPU seconds"], rows)
