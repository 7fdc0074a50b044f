"""The certificates. All are worked out in float64, a chunk of samples at a time.

For a device that has no float64, they run on the CPU.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_nemo.certify.linear_system import LinearSystem
from torch_nemo.certify.modules import stages
from torch_nemo.certify.propagation import METHODS, Enclosure, ball
from torch_nemo.certify.stages import Box, Stage
from torch_nemo.errors import (
    ConvergenceError,
    check_alike,
    check_choice,
    check_count,
    check_floating,
    check_number,
)
from torch_nemo.modes import transformed
from torch_nemo.precision import in_float64, round_up
from torch_nemo.solvers import resolve
from torch_nemo.solvers.lookup import SolverLike

Method = Literal["interval", "linear"]

#: The most values in one tensor of a chunk. A few dozen such tensors are alive at a time.
_CHUNK_VALUES = 500_000
#: A margin below this share of the logits' size could be the rounding of a tie.
_TIE = 1e-10


def lipschitz_bound(
    model: nn.Module,
    input_shape: Sequence[int],
    method: Literal["per_unit", "published"] = "per_unit",
    *,
    solver: SolverLike = "auto",
) -> Tensor:
    """An upper bound on the model's Lipschitz constant from ℓ∞ to ℓ∞. It is differentiable.

    Args:
        input_shape: The shape of one sample.
        method: ``"per_unit"`` carries a bound for each unit through the model. ``"published"`` multiplies
            the layers' norms, with ``(η_max / η_min) ‖B‖ / (1 − μ(A))`` for an equilibrium layer.

    >>> import torch_nemo as nemo
    >>> layer = nemo.Equilibrium.from_weights(torch.tensor([[0.5]]), torch.tensor([[1.0, -2.0]]))
    >>> round(lipschitz_bound(layer, (2,)).item(), 4)
    6.0
    """
    check_choice("method", method, ("per_unit", "published"))
    if not isinstance(input_shape, Sequence) or not input_shape:
        raise TypeError(f"input_shape must be the shape of one sample, such as (784,); got {input_shape!r}")
    shape = [check_count("each size in input_shape", size) for size in input_shape]
    with _stages(model, solver) as chain:
        like = next(model.parameters(), torch.empty(0))
        change = in_float64(like.new_ones(1, *shape))
        with _fitting(change.shape):
            for stage in chain:
                if method == "per_unit":
                    change = stage.spread(change)
                else:
                    change = stage.published_spread(change.max().expand_as(change))
        return round_up(change.max(), like.dtype).to(like.device)


def noise_bound(
    model: nn.Module, epsilon: float | Tensor, *, dt: float | None = None, solver: SolverLike = "auto"
) -> Tensor:
    """How far each output of a recurrent model can ever move when noise is added to its input.

    The bound holds at every step of two exact runs from one start, for any input and any length. It is
    differentiable.

    Args:
        model: A :class:`ContractingRNN`, or an :class:`RNNStack` or ``nn.Sequential`` that lists such layers
            and the modules between them.
        epsilon: The most that the noise changes an input at any step: a number, or ``(features,)``.
        dt: The length of every step, if they are even. The bound then allows for paths that cancel, and can
            be smaller by many orders of magnitude. Without it, the bound holds for any steps.

    Returns ``(outputs,)``.

    >>> rnn = nemo.ContractingRNN(1, 1)
    >>> rnn.A, rnn.B.data = torch.tensor([[0.5]]), torch.ones(1, 1)
    >>> round(noise_bound(rnn, 0.1).item(), 4)
    0.2
    """
    if dt is not None:
        dt = check_number("dt", dt, "a positive number, or None for uneven steps", lambda dt: dt > 0)
    with _stages(model, solver) as chain:
        sizes = (getattr(m, name, None) for m in model.modules() for name in ("input_size", "in_features"))
        if (features := next(filter(None, sizes), None)) is None:
            raise TypeError(f"noise_bound needs a model with a recurrent layer; got {type(model).__name__}")
        like = next(model.parameters())
        ones = in_float64(like.new_ones(1, features))
        if not isinstance(epsilon, Tensor):
            epsilon = ones.new_ones(()) * check_number("epsilon", epsilon)
        if epsilon.shape not in ((), (features,)) or not ((epsilon >= 0) & epsilon.isfinite()).all():
            raise ValueError(f"epsilon must be one or {features} finite numbers of at least 0; got {epsilon}")
        noise = ones * epsilon.to(ones.device)
        with _fitting(noise.shape):
            change = noise
            for stage in chain:
                change = stage.spread(change)
            if dt is not None:
                signal = LinearSystem(dt, noise).source(noise)
                for stage in chain:
                    signal = stage.follow(signal)
                change = change.fmin(signal.tightened().peak)
        return round_up(change[0], like.dtype).to(like.device)


def output_bounds(
    model: nn.Module,
    lower: Tensor,
    upper: Tensor,
    method: Method = "interval",
    *,
    solver: SolverLike = "auto",
) -> tuple[Tensor, Tensor]:
    """Bounds on the model's exact output over each box ``lower ≤ input ≤ upper``. They are differentiable.

    Args:
        lower, upper: ``(batch, *)``, or one vector.
        method: ``"linear"`` is never looser than ``"interval"``, and takes two more solves for each output.
        solver: For the bounds' own solves. One that stops early gives wider bounds, never wrong ones.

    The widening for a solve's error counts as a constant in the gradient. A linear bound can jump where a
    unit changes between its chord and its tangent. At max pooling, ``Hardsigmoid`` and any activation steeper
    than 1, linear bounds use the intervals. The jump of 2e-9 at the threshold of ``nn.Softplus`` is not
    tracked.

    Returns the lower and the upper bounds, each with the shape of the model's output.

    >>> layer = nemo.Equilibrium.from_weights(torch.tensor([[0.5]]), torch.ones(1, 1))
    >>> [round(end.item(), 3) for end in output_bounds(layer, torch.ones(1), 2 * torch.ones(1))]
    [2.0, 4.0]
    """
    check_choice("method", method, METHODS)
    check_floating("lower", lower)
    check_alike("upper", upper, "lower", lower)
    if lower.shape != upper.shape or lower.dim() == 0:
        raise ValueError(
            f"lower and upper must share a shape (batch, *); got {lower.shape} and {upper.shape}"
        )
    if not (lower.isfinite() & upper.isfinite() & (lower <= upper)).all():
        raise ValueError("lower and upper must be finite, with lower ≤ upper in every entry")
    if lower.dim() == 1:
        low, high = output_bounds(model, lower[None], upper[None], method, solver=solver)
        return low[0], high[0]

    with _stages(model, solver) as chain:
        probe = _probe(chain, lower)
        outputs = probe.output.lower.numel()
        functions = min(outputs, _fit(2 * probe.width)) if method == "linear" else 1
        size = _fit(2 * functions * probe.width)

        def bound(low: Tensor, high: Tensor) -> Box:
            enclosure = Enclosure(chain, Box(in_float64(low), in_float64(high)))
            box = enclosure.output
            if method == "linear" and len(low):
                parts = [
                    _both_sides(enclosure, index)
                    for index in torch.arange(outputs, device=box.lower.device).split(functions)
                ]
                box = Box(*(torch.cat(side).T.reshape(box.lower.shape) for side in zip(*parts, strict=True)))
            return _round_outward(box, lower.dtype)

        chunks = list(zip(lower.clone().split(size), upper.clone().split(size), strict=True))
        # The graphs of all chunks may not fit, but torch.func allows no checkpoints.
        if torch.is_grad_enabled() and len(chunks) > 1 and not transformed():
            boxes = [checkpoint(bound, *chunk, use_reentrant=False) for chunk in chunks]
        else:
            boxes = [bound(*chunk) for chunk in chunks]
        low, high = map(torch.cat, zip(*boxes, strict=True))
        return low.to(lower.device), high.to(lower.device)


@torch.no_grad()
def certified(
    model: nn.Module,
    inputs: Tensor,
    labels: Tensor,
    epsilon: float,
    clip: tuple[float, float] | None = (0, 1),
    *,
    method: Method = "linear",
    solver: SolverLike = "auto",
) -> Tensor:
    """For each sample, whether its label provably has the largest logit for all inputs within ``epsilon``.

    Args:
        inputs: ``(batch, *)``.
        labels: ``(batch,)``, the classes.
        epsilon: The ℓ∞ radius, in the units of ``inputs``.
        clip: The range of valid inputs, or None.
        method: ``"linear"`` tries linear bounds on the samples that intervals leave open.

    Returns ``(batch,)``.

    >>> layer = nemo.Equilibrium.from_weights(torch.zeros(2, 2), torch.eye(2))
    >>> certified(layer, torch.tensor([[0.9, 0.1], [0.5, 0.4]]), torch.tensor([0, 0]), epsilon=0.1)
    tensor([ True, False])
    """
    check_choice("method", method, METHODS)
    check_floating("inputs", inputs)
    epsilon = check_number("epsilon", epsilon, "a finite number of at least 0", lambda epsilon: epsilon >= 0)
    if inputs.dim() < 2 or not inputs.isfinite().all():
        raise ValueError(f"inputs must be a batch with no NaN or inf; got shape {tuple(inputs.shape)}")
    with _stages(model, solver) as chain:
        probe = _probe(chain, inputs)
        _check_labels(labels, len(inputs), probe.output.lower.shape[1:])
        proved = torch.zeros(len(inputs), dtype=torch.bool, device=inputs.device)
        for attempt in METHODS[: METHODS.index(method) + 1]:
            functions = 2 if attempt == "interval" else probe.output.lower.numel()
            for index in (~proved).nonzero()[:, 0].split(_fit(functions * probe.width)):
                if len(index):
                    enclosure = Enclosure(chain, ball(in_float64(inputs[index]), epsilon, clip))
                    tie = _TIE * (1 + torch.cat(enclosure.output, 1).abs().amax(1, keepdim=True))
                    margins = enclosure.margins(labels.to(index)[index].to(tie.device), attempt)
                    proved[index] = (margins > tie).all(1).to(proved.device)
        return proved


@contextmanager
def _stages(model: nn.Module, solver: SolverLike) -> Iterator[list[Stage]]:
    """The model's sound stages. Transposes come from autograd, so inference mode is left meanwhile."""
    tracking = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracking):
        yield stages(model, in_float64, resolve(solver))


@torch.no_grad()
def _probe(chain: list[Stage], inputs: Tensor) -> Enclosure:
    """The enclosure of one sample, for its sizes."""
    zero = in_float64(inputs.new_zeros(1, *inputs.shape[1:]))
    with _fitting(inputs.shape):
        return Enclosure(chain, Box(zero, zero))


@contextmanager
def _fitting(shape: torch.Size) -> Iterator[None]:
    """Name the shape in the errors that PyTorch's modules give for one that does not fit."""
    try:
        yield
    except ConvergenceError:
        raise
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"the model fails on a batch of shape {tuple(shape)}: {error}") from error


def _fit(values: int) -> int:
    return max(1, _CHUNK_VALUES // values)


def _both_sides(enclosure: Enclosure, index: Tensor) -> tuple[Tensor, Tensor]:
    """Linear bounds on some entries of the flattened output."""
    output = enclosure.output.lower
    picks = output.new_zeros(len(index), output[0].numel()).scatter(1, index[:, None], 1.0)
    picks = picks.view(-1, 1, *output.shape[1:])
    low, negated = enclosure.lower_bound(
        torch.cat([picks, -picks]).expand(-1, *output.shape), "linear"
    ).chunk(2)
    return low, -negated


def _round_outward(box: Box, dtype: torch.dtype) -> Box:
    """The box in ``dtype``. Ends that rounding has crossed on a box of no width are put back in order."""
    info = torch.finfo(dtype)

    def up(end: Tensor) -> Tensor:
        size = end.detach().abs()
        end = end + info.eps * size + info.tiny * size.sign()
        return end.nan_to_num(math.inf, math.inf).clamp_min(info.min).to(dtype)

    return Box(-up(-torch.minimum(*box)), up(torch.maximum(*box)))


def _check_labels(labels: Tensor, count: int, logits: torch.Size) -> None:
    if len(logits) != 1 or logits[0] < 2:
        raise ValueError(f"the model must give a logit for each of two or more classes; got {tuple(logits)}")
    if not isinstance(labels, Tensor) or labels.is_floating_point():
        raise TypeError(f"labels must be a tensor of integers; got {getattr(labels, 'dtype', type(labels))}")
    if labels.shape != (count,) or ((labels.long() < 0) | (labels.long() >= logits[0])).any():
        raise ValueError(f"labels must have shape ({count},) and lie from 0 to {logits[0] - 1}")
