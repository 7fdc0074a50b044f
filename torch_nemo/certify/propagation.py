"""Carry a box forward through a model's stages, and linear functions of its output back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_nemo.certify.stages import AffineStage, Box, Pullback, Stage, least

METHODS = ("interval", "linear")


class Enclosure:
    """The boxes after each stage, for one batch of input boxes."""

    def __init__(self, stages: Sequence[Stage], box: Box) -> None:
        self._steps: list[tuple[Stage, Box, Pullback | None]] = []
        #: The most values that one sample has at any stage.
        self.width = box.lower[:1].numel()
        for stage in stages:
            output, pull_back = stage.enclose(box)
            if output.lower.dim() < 2 or len(output.lower) != len(box.lower):
                raise ValueError("certificates need a model that keeps the batch as its first dimension")
            self._steps.append((stage, box, pull_back))
            box, self.width = output, max(self.width, output.lower[:1].numel())
        self.output = box

    def lower_bound(self, g: Tensor, method: str) -> Tensor:
        """A lower bound on each ``g · output``, for ``g`` of shape ``(functions, batch, *)``.

        The functions go back through the stages, and the best bound on the way is kept. With the interval
        method they cross only the affine stages at the end.
        """
        best, offset = least(g, *self.output), g.new_zeros(())
        for stage, box, pull_back in reversed(self._steps):
            if pull_back is None or (method == "interval" and not isinstance(stage, AffineStage)):
                break
            g, gained = pull_back(g)
            offset = offset + gained
            best = torch.maximum(best, offset + least(g, *box))
        return best

    def pull_back(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """The ``Pullback`` of all the stages. Past a stage that has none, the input does not count."""
        offset = g.new_zeros(())
        for index, (_, _, pull_back) in reversed(list(enumerate(self._steps))):
            if pull_back is None:
                after = self._steps[index + 1][1] if index + 1 < len(self._steps) else self.output
                return g.new_zeros(len(g), *self._steps[0][1].lower.shape), offset + least(g, *after)
            g, gained = pull_back(g)
            offset = offset + gained
        return g, offset

    def margins(self, labels: Tensor, method: str) -> Tensor:
        """Lower bounds on the label's logit minus each other logit, ``(batch, classes − 1)``."""
        classes = self.output.lower.shape[1]
        one_hot = torch.eye(classes, dtype=self.output.lower.dtype, device=labels.device)
        others = (labels + torch.arange(1, classes, device=labels.device).unsqueeze(1)) % classes
        return self.lower_bound(one_hot[labels] - one_hot[others], method).T


class Beside(Stage):
    """The output of some stages, and then their input, side by side."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages

    def enclose(self, box: Box) -> tuple[Box, Pullback]:
        inner = Enclosure(self._stages, box)

        def pull_back(g: Tensor) -> tuple[Tensor, Tensor]:
            through, direct = g.split([inner.output.lower.shape[1], box.lower.shape[1]], 2)
            pulled, offset = inner.pull_back(through)
            return pulled + direct, offset

        return Box(*(torch.cat(ends, 1) for ends in zip(inner.output, box, strict=True))), pull_back

    def spread(self, change: Tensor) -> Tensor:
        through = change
        for stage in self._stages:
            through = stage.spread(through)
        return torch.cat([through, change], 1)

    def published_spread(self, change: Tensor) -> Tensor:
        through = change
        for stage in self._stages:
            through = stage.published_spread(through.max().expand_as(through))
        return torch.cat([through, change], 1)


def ball(inputs: Tensor, epsilon: float, clip: tuple[float, float] | None) -> Box:
    """The ℓ∞ ball around each input, cut to the range ``clip``."""
    if clip is None:
        return Box(inputs - epsilon, inputs + epsilon)
    if ((inputs < clip[0]) | (inputs > clip[1])).any():
        raise ValueError(
            f"inputs must lie within clip, {tuple(clip)}; got {inputs.min():.4g} to {inputs.max():.4g}. "
            "Put any normalisation into the model, or switch clip off."
        )
    return Box((inputs - epsilon).clamp_min(clip[0]), (inputs + epsilon).clamp_max(clip[1]))
