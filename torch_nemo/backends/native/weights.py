"""What the kernel does with a layer's weights: the constraints, the gradients in them, and comparisons."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_nemo.backends.base import Backend, Constrained, Declined
from torch_nemo.backends.native import library
from torch_nemo.constraints import BallProjection, Bound, Constraint, DiagonalShift
from torch_nemo.maps import RecurrentMap
from torch_nemo.maps.dense import Dense
from torch_nemo.modes import gradients_of_rerun, has_values, is_jit_tracing, is_last_derivative, transformed

#: Measured: below this width, PyTorch's dense product is as fast as one that skips the zeros.
_LEAST_SPARSE_WIDTH = 128
#: Marks a gradient that goes straight to the projection, which may overwrite it. Fresh memory for a second
#: one would cost a wide layer several per cent of its training step.
_SCRATCH = "_torch_nemo_scratch"


class NativeWeights(Backend):
    name = "native"

    def constrain(self, constraint: Constraint, raw: Tensor, bound: Bound) -> Constrained | Declined:
        if not has_values(raw) or transformed() or is_jit_tracing():
            return Declined("a traced graph or torch.func could not follow it")
        shape, eta = raw.shape, bound.eta
        if (
            len(shape) < 2
            or shape[0] != shape[1]
            or 0 in shape
            or (eta is not None and eta.shape != shape[:1])
        ):
            return Declined("the shapes of the weights do not fit together")
        if eta is not None and eta.requires_grad and not bound.learns_eta:
            return Declined("it has no derivative in a fixed eta")
        if reason := library.obstacle(raw, eta):
            return Declined(reason)
        thresholds = torch.empty(shape[0], dtype=torch.float64, device="cpu")
        job = {
            "n": shape[0],
            "taps": raw.numel() // shape[0] ** 2,
            "shrink": not isinstance(constraint, DiagonalShift),
            "ball": isinstance(constraint, BallProjection),
            "learns_eta": bound.learns_eta,
            "gamma": bound.gamma,
            "thresholds": thresholds,
        }
        return Constrained(_Constrain.apply(raw, eta, constraint, job), thresholds if job["shrink"] else None)

    def map_gradients(
        self, A: RecurrentMap, w: Tensor, x: Tensor, needed: Sequence[bool]
    ) -> list[Tensor | None] | Declined:
        """``wᵀx``, with zeros in the entries that the projection holds at zero."""
        if type(A) is not Dense or A.thresholds is None:
            return Declined("it knows of no entries to skip")
        n = x.shape[1]
        if not is_last_derivative(w) or library.obstacle(A.weight, w, x):
            return Declined("it gives only first derivatives, of plain tensors")
        if (w.shape, A.weight.shape, A.thresholds.shape) != (x.shape, (n, n), (n,)):
            return Declined("the shapes do not fit together")
        result = torch.empty_like(A.weight, memory_format=torch.contiguous_format)
        tensors = {"w": w, "x": x, "weight": A.weight, "thresholds": A.thresholds, "result": result}
        settings = library.machine.settings(x)
        if n < _LEAST_SPARSE_WIDTH or not library.kernel.outer(settings, batch=len(x), n=n, **tensors):
            torch.mm(w.T, x, out=result)
        setattr(result, _SCRATCH, True)
        return [result]

    def equal(self, copy: Tensor, current: Tensor) -> bool | Declined:
        if reason := library.obstacle(copy, current):
            return Declined(reason)
        return copy.shape == current.shape and library.kernel.same_bytes(
            one=copy, other=current, bytes=copy.nbytes
        )

    def log_norm_bound(self, A: Tensor) -> float | Declined:
        if reason := library.obstacle(A):
            return Declined(reason)
        return library.kernel.log_norm(library.machine.settings(A), matrix=A, n=A.shape[0])


class _Constrain(torch.autograd.Function):
    """``job`` has the fields of ``Constraint`` in ``csrc/kernel.h`` that both passes share."""

    @staticmethod
    def forward(ctx: Any, raw: Tensor, eta: Tensor | None, constraint: Constraint, job: dict) -> Tensor:
        weight = torch.empty_like(raw, memory_format=torch.contiguous_format)
        library.kernel.constrain(library.machine.settings(raw), **job, eta=eta, raw=raw, result=weight)
        ctx.constraint = constraint
        ctx.job = job
        ctx.save_for_backward(raw, eta, weight if ctx.needs_input_grad[1] else None)
        return weight

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple:
        raw, eta, weight = ctx.saved_tensors
        if not is_last_derivative(g) or library.obstacle(raw, eta, g):
            gamma, learns_eta = ctx.job["gamma"], ctx.job["learns_eta"]

            def plain(raw: Tensor, eta: Tensor | None) -> Tensor:
                return ctx.constraint.apply(raw, Bound(gamma, eta, learns_eta))

            return *gradients_of_rerun(plain, (raw, eta), g, ctx.needs_input_grad), None, None
        in_eta = None
        if weight is not None:  # Under a learned eta, each entry is η_i / η_j times what it is without one.
            flow = (g * weight).reshape(len(weight), len(weight), -1)
            in_eta = (flow.sum((1, 2)) - flow.sum((0, 2))) / eta
        in_raw = (
            g
            if vars(g).pop(_SCRATCH, False)
            else torch.empty_like(raw, memory_format=torch.contiguous_format)
        )
        library.kernel.constrain(
            library.machine.settings(raw), **ctx.job, eta=eta, raw=raw, gradient=g, result=in_raw
        )
        return in_raw, in_eta, None, None
