"""Keep a report true when its solution is rounded to a narrower dtype."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.backends.base import Equation
from torch_nemo.precision import full_precision, round_up
from torch_nemo.solution import Outcome


def rounded_outcome(
    equation: Equation, phi: Activation, outcome: Outcome, dtype: torch.dtype, like: Tensor
) -> Outcome:
    """``outcome`` with ``x`` rounded to ``dtype``, and stored with the dtype and device of ``like``.

    The residual is that of the rounded ``x``. A sample fails if it overflows or underflows. In float32 it
    fails too if its residual nears its own size, since then no one could check it.
    """
    A, c, slopes = equation[:3]
    samples = A.samples(c)
    x = outcome.x.to(dtype).to(outcome.x.dtype)
    with full_precision(c):
        v = A.apply(x) + c
    residual = samples.size(x - (phi(v) if slopes is None else slopes * v))
    residual = residual.nan_to_num(torch.inf, torch.inf)
    size = samples.size(outcome.x)
    resolved = (
        samples.size(x - outcome.x) <= 4 * torch.finfo(dtype).eps * size + torch.finfo(torch.float32).tiny
    )
    if dtype == torch.float32:
        resolved &= residual <= size / 4 + torch.finfo(dtype).tiny
    converged = outcome.report.converged & resolved
    stalled = outcome.report.converged & ~resolved
    if outcome.stalled is not None:
        stalled |= outcome.stalled

    def stored(tensor: Tensor) -> Tensor:
        return (tensor.to(like.dtype) if tensor.is_floating_point() else tensor).to(like.device, copy=True)

    bound = outcome.report.error_bound
    if bound is not None:
        bound = stored(round_up(bound + samples.total((x - outcome.x).abs()), like.dtype))
    return Outcome(
        x=stored(x),
        image=None if outcome.image is None else stored(outcome.image),
        report=replace(
            outcome.report,
            converged=stored(converged),
            residual=stored(residual),
            relative_residual=stored(residual / size.clamp_min(torch.finfo(size.dtype).tiny)),
            error_bound=bound,
        ),
        passed=outcome.passed and bool(converged.all()),
        stalled=stored(stalled),
        trace=None if outcome.trace is None else stored(outcome.trace),
    )
