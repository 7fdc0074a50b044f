"""A layer that spreads known values over a picture. Pixel ``i`` ends at

    x_i = (c_i v_i + s_i + Σ_j w_ij x_j) / (c_i + Σ_j w_ij)

``maps/grid.py`` has that as a map, and ``backends/dissection/`` solves it.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_nemo import backends
from torch_nemo.activations import Identity
from torch_nemo.autodiff.hook import equilibrium
from torch_nemo.backends import Equation, Plan
from torch_nemo.backends.dissection.reach import reaching
from torch_nemo.errors import check_choice, check_flag, check_floating
from torch_nemo.maps.grid import OFFSETS, Grid, Offset, at_offsets
from torch_nemo.nn.reporting import ReportingModule
from torch_nemo.precision import autocasting, in_float64, round_up, working_dtype
from torch_nemo.solution import Record, Report, Solution
from torch_nemo.solvers import Solver

#: The most pixels in one picture. A 4K frame has slightly fewer.
MAX_PIXELS = 2**23
_SYMMETRIC_OFFSETS = ((0, 1), (1, 0), (1, 1), (1, -1))


@dataclass(frozen=True)
class Elimination(Solver):
    """It names the layer's method in a plan and in a warning. The method takes no steps."""


class Propagation2d(ReportingModule):
    """Spreads known values over a picture, along weights that may come from any network.

    Each pixel ends as the weighted mean of its own value, by its confidence, and of its neighbours. The
    equilibrium is solved for directly, and is differentiable in the values, the confidence, the weights and
    the source. The layer has no parameters. ``docs/propagation.md`` is its guide.

    Args:
        neighbours: 4 or 8.
        symmetric: Whether each weight acts both ways. Otherwise each pixel has one for each neighbour.

    Shape: ``(batch, channels, H, W) -> (batch, channels, H, W)``, for up to 2²³ pixels a picture.

    >>> values = torch.tensor([[[[0.0, 9.0, 9.0, 3.0]]]])
    >>> Propagation2d()(values, values != 9, torch.ones(1, 2, 1, 4))
    tensor([[[[0., 1., 2., 3.]]]])
    """

    def __init__(self, neighbours: int = 4, symmetric: bool = True) -> None:
        super().__init__()
        check_choice("neighbours", neighbours, OFFSETS)
        check_flag("symmetric", symmetric)
        self.neighbours = int(neighbours)
        self.symmetric = symmetric

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """``(down, right)`` for each channel of the weights."""
        return _SYMMETRIC_OFFSETS[: self.neighbours // 2] if self.symmetric else OFFSETS[self.neighbours]

    def forward(
        self,
        values: Tensor,
        confidence: Tensor,
        weights: Tensor,
        source: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """The equilibrium.

        Args:
            values: ``(batch, channels, H, W)``. A value whose confidence is 0 is ignored, even if it is NaN.
            confidence: ``(batch, 1, H, W)``. ``True`` or infinity pins a pixel to its value. **A confidence
                of 1.0 does not:** the value then counts as much as one neighbour of weight 1.
            weights: ``(batch, len(offsets), H, W)``, not negative. ``weights[:, k, i, j]`` is how much pixel
                ``(i, j)`` listens to ``(i + down, j + right)``. One that points outside is ignored.
            source: Shaped like the values. It is added to the sum of each pixel that is not pinned.
            mask: Boolean, shaped like the confidence. Where it is False, a pixel has no links and is 0.
        """
        return self._call(values, confidence, weights, source, mask, reports=False)

    def solve(
        self,
        values: Tensor,
        confidence: Tensor,
        weights: Tensor,
        source: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Solution:
        """As a call, but with each sample's status, residual and error bound."""
        return self._as_a_call(partial(self._call, reports=True), values, confidence, weights, source, mask)

    def _call(
        self,
        values: Tensor,
        confidence: Tensor,
        weights: Tensor,
        source: Tensor | None,
        mask: Tensor | None,
        reports: bool,
    ) -> Any:
        self._check(values, confidence, weights, source, mask)
        dtype = working_dtype(values) if autocasting(values) else values.dtype
        record = self._new_record()
        equation = self._equation(values, confidence, weights, source, mask, dtype)
        x, report = equilibrium(equation, _plan(), record)
        output = x.to(dtype, copy=True).to(values.device)
        if not reports:
            return output
        like = values.new_empty(0, dtype=working_dtype(values))
        known = report if report.error_bound is not None else equation
        residual = report.residual.to(like.dtype).to(like.device)
        bound = partial(_error_bound, known, like)
        return Solution(output, report.converged.to(like.device), residual, report.iterations, bound, record)

    def _equation(
        self,
        values: Tensor,
        confidence: Tensor,
        weights: Tensor,
        source: Tensor | None,
        mask: Tensor | None,
        dtype: torch.dtype,
    ) -> Equation:
        """A pixel whose value is settled beforehand gets no links, and a confidence of 1."""
        mask = torch.ones_like(confidence, dtype=torch.bool) if mask is None else mask
        if confidence.dtype == torch.bool:
            confidence = torch.zeros_like(confidence, dtype=values.dtype).masked_fill(confidence, math.inf)
        confidence = confidence.where(mask, 0)
        links = self._directed(weights).where(mask & self._of_neighbours(mask), 0)
        is_reached = reaching(links.detach(), confidence.detach(), self.symmetric)
        is_free = is_reached & (confidence != math.inf)
        # To a pixel that reaches nothing, a link of 0 has no derivative, since any other would change it.
        links = links.where(is_free & (self._of_neighbours(is_reached) | (links != 0)), 0)
        is_used = is_reached & ((confidence != 0) | values.isfinite().all(1, keepdim=True))
        slack = in_float64(confidence.where(is_used, 0).where(is_free, 1))
        c = slack * in_float64(values.where(is_used, 0))
        if source is not None:
            c = c + in_float64(source.where(is_free, 0))
        stranded = in_float64((mask & ~is_reached).flatten(1).sum(1))
        name = str(dtype).removeprefix("torch.")
        return Equation(Grid(in_float64(links), slack, stranded, self.symmetric, name), c)

    def _directed(self, weights: Tensor) -> Tensor:
        """A channel for each of the neighbours."""
        if not self.symmetric:
            return weights
        channels = {}
        for (down, right), channel in zip(self.offsets, weights.split(1, 1), strict=True):
            channels[down, right] = channel
            channels[-down, -right] = at_offsets(channel, [(-down, -right)])[0]
        return torch.cat([channels[offset] for offset in OFFSETS[self.neighbours]], 1)

    def _of_neighbours(self, flags: Tensor) -> Tensor:
        """A channel for each neighbour, with its flag. Outside the picture, that is False."""
        return torch.cat(at_offsets(flags, OFFSETS[self.neighbours]), 1)

    def _check(self, values: Tensor, confidence: Any, weights: Any, source: Any, mask: Any) -> None:
        check_floating("values", values)
        if values.dim() != 4 or 0 in values.shape[1:]:
            raise ValueError(f"values must have shape (batch, channels, H, W); got {tuple(values.shape)}")
        batch, channels, height, width = values.shape
        if height * width > MAX_PIXELS:
            raise ValueError(
                f"a picture may have {MAX_PIXELS:,} pixels, and this one has {height} × {width}; solve it at "
                "a lower resolution, or in tiles"
            )
        if not isinstance(confidence, Tensor) or not (
            confidence.is_floating_point() or confidence.dtype == torch.bool
        ):
            raise TypeError(
                "confidence must be a boolean tensor, whose True pins a pixel, or a floating-point one, "
                f"whose 1.0 is soft; got {getattr(confidence, 'dtype', type(confidence).__name__)}"
            )
        check_floating("weights", weights)
        if source is not None:
            check_floating("source", source)
        if mask is not None and getattr(mask, "dtype", None) != torch.bool:
            raise TypeError(
                f"mask must be a boolean tensor; got {getattr(mask, 'dtype', type(mask).__name__)}"
            )
        parts = {"confidence": (confidence, 1), "weights": (weights, len(self.offsets))}
        # torch 2.5 cannot trace `|` on dicts.
        for name, (tensor, count) in {**parts, "source": (source, channels), "mask": (mask, 1)}.items():
            if tensor is not None and tensor.shape != (batch, count, height, width):
                why = f", with a channel for each of the offsets {self.offsets}" if name == "weights" else ""
                raise ValueError(
                    f"{name} must have shape {(batch, count, height, width)}{why}; got {tuple(tensor.shape)}"
                )
            if tensor is not None and tensor.device != values.device:
                raise TypeError(
                    f"{name} must be on the device of values, {values.device}; got {tensor.device}"
                )

    def extra_repr(self) -> str:
        return f"neighbours={self.neighbours}, symmetric={self.symmetric}"


def _plan() -> Plan:
    """The direct solve has no use for a margin, so none need be worked out."""
    return Plan(_IDENTITY, _ELIMINATION, _ELIMINATION, margin=1.0)


_IDENTITY = Identity()
_ELIMINATION = Elimination()


def _error_bound(known: Report | Equation, like: Tensor) -> Tensor:
    """A traced graph and ``torch.func`` hand back no bound, so their equation is solved again."""
    if isinstance(known, Equation):
        quiet = Plan(_IDENTITY, Elimination(on_failure="ignore"), _ELIMINATION, margin=1.0)
        known = backends.solve(
            Equation(known.A.converted(Tensor.detach), known.c.detach()), quiet, Record()
        ).report
    assert known.error_bound is not None
    return round_up(known.error_bound, like.dtype).to(like.device)
