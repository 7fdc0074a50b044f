"""Fill in missing pixels with the fixed point of a learned denoiser.

A step denoises the image, and puts the known pixels back. The denoiser is trained through the fixed point.
It needs the experiments extra, and uses the bundled sample of MNIST.
"""

import argparse
import itertools

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_nemo as nemo
from torch_nemo.training import SampleData


class Inpainter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        first, middle, last = (
            nn.Conv2d(2, 12, 5, padding=2),
            nn.Conv2d(12, 12, 3, padding=1),
            nn.Conv2d(12, 1, 3, padding=1),
        )
        self.denoiser = nn.Sequential(first, nn.SiLU(), middle, nn.SiLU(), last)

    def forward(self, damaged: Tensor, known: Tensor) -> nemo.Solution:
        def step(image: Tensor) -> Tensor:
            return torch.where(known, damaged, self.denoiser(torch.cat([image, known], 1)))

        return nemo.fixed_point(step, damaged, nemo.Anderson(tol=1e-2))


def damage(images: Tensor) -> tuple[Tensor, Tensor]:
    """Lose 70% of the pixels. Returns what is left, and where."""
    known = torch.rand_like(images) > 0.7
    return images * known, known


def draw(rows: dict[str, Tensor], path: str) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (title, images) in zip(figure.subplots(len(rows)), rows.items(), strict=True):
        axes.imshow(torch.cat(list(images[:8, 0]), 1).numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set(ylabel=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--out", default="inpainting.png")
    args = parser.parse_args()
    torch.manual_seed(0)
    model, data = Inpainter(), SampleData(batch_size=16)
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    for images, _ in itertools.islice(itertools.cycle(data.train_dataloader()), args.steps):
        solution = model(*damage(images))
        optimizer.zero_grad()
        ((solution.x - images).square().mean() + 0.02 * solution.jacobian_penalty()).backward()
        optimizer.step()
    with torch.no_grad():
        images = torch.cat([images for images, _ in data.test_dataloader()])
        images = images[torch.randperm(len(images))[:100]]
        damaged, known = damage(images)
        restored = model(damaged, known).x
    before, after = (-10 * (x - images).square().mean().log10() for x in (damaged, restored))
    draw({"original": images, "30% known": damaged, "restored": restored}, args.out)
    print(f"PSNR: {before:.1f} dB damaged, {after:.1f} dB restored. Wrote {args.out}")
