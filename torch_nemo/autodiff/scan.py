"""A recurrent layer's run through time, differentiable in every way.

A first derivative is the back end's own. Higher ones, forward mode and ``torch.func`` go through plain
operations. Compiled and exported graphs hold two operators, whose schemas are a saved format.
"""

from typing import Any

import torch
from torch import Tensor

from torch_nemo import backends
from torch_nemo.activations import Activation
from torch_nemo.backends.base import Backend, Scan, Trajectory, chosen
from torch_nemo.backends.torch_scan import each_state, weight_gradients
from torch_nemo.modes import (
    gradients_of_rerun,
    has_values,
    is_last_derivative,
    outside_selective_checkpoint,
    refuse_other_exporters,
    transformed,
)
from torch_nemo.precision import full_precision
from torch_nemo.registry import from_text, to_text


def states_of(scan: Scan, phi: Activation) -> Tensor:
    """The state after each step, ``(length, batch, size)``."""
    if not has_values(scan.u):
        return torch.ops.torch_nemo.scan.default(*scan, to_text(phi))[0]
    refuse_other_exporters()
    if transformed():
        return torch.stack(list(each_state(scan, phi)))
    if torch.is_grad_enabled():
        return _Run.apply(*scan, phi)
    return _run(scan, phi).states


def _run(scan: Scan, phi: Activation, choice: str | None = None) -> Trajectory:
    with outside_selective_checkpoint():
        return backends.run(Backend.scan, scan, phi, choice=choice)


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        *tensors, ctx.phi = inputs
        scan = Scan(*tensors)
        ctx.choice = chosen()
        trajectory = _run(scan, ctx.phi)
        # The caller may change the states in place, as with nn.GRU. A copy would slow every run, so the
        # backward pass runs the layer again if this alias, which holds no memory, has seen a change.
        ctx.alias = trajectory.states.detach()
        ctx.alias.data = scan.start.new_empty(0)
        ctx.version = ctx.alias._version
        ctx.save_for_backward(*scan, trajectory.states.data, trajectory.activations)
        return trajectory.states

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple:
        *tensors, states, activations = ctx.saved_tensors
        scan = Scan(*tensors)
        needed = ctx.needs_input_grad
        with full_precision(g, convolutions=False):
            if not is_last_derivative(g):
                return *_differentiable_gradients(scan, ctx.phi, g, needed), None
            is_intact = ctx.alias._version == ctx.version
            trajectory = Trajectory(states, activations) if is_intact else _run(scan, ctx.phi, ctx.choice)
            in_c, *others = backends.run(
                Backend.scan_gradients, scan, ctx.phi, trajectory, g, choice=ctx.choice
            )
            return *weight_gradients(scan, trajectory.states, in_c, needed), *others, None


def _differentiable_gradients(scan: Scan, phi: Activation, g: Tensor, needed: tuple) -> list[Tensor | None]:
    return gradients_of_rerun(
        lambda *inputs: torch.stack(list(each_state(Scan(*inputs), phi))), scan, g, needed
    )


# The operators.


def _operator(*inputs: Any) -> tuple[Tensor, ...]:
    with full_precision(inputs[0], convolutions=False):
        return tuple(_run(Scan(*inputs[:-1]), from_text(inputs[-1])))


def _shapes(*inputs: Any) -> tuple[Tensor, ...]:
    refuse_other_exporters()
    u, B, _, _, start = inputs[:5]
    return u.new_empty(u.shape[0], *start.shape), u.new_empty(*u.shape[:2], B.shape[0])


def _gradient_operator(*inputs: Any) -> tuple[Tensor, ...]:
    *tensors, text, states, activations, g = inputs
    with full_precision(g, convolutions=False):
        found = backends.run(
            Backend.scan_gradients, Scan(*tensors), from_text(text), Trajectory(states, activations), g
        )
    return tuple(gradient.contiguous() for gradient in found)


def _gradient_shapes(*inputs: Any) -> tuple[Tensor, ...]:
    return tuple(like.new_empty(like.shape) for like in (inputs[-2], inputs[4], inputs[5]))


def _setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
    ctx.text = inputs[-1]
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(*inputs[:-1], *output)


def _backward(ctx: Any, g: Tensor, unused: Tensor) -> tuple:
    *tensors, states, activations = ctx.saved_tensors
    if torch.is_grad_enabled() and has_values(g):
        return *_differentiable_gradients(Scan(*tensors), from_text(ctx.text), g, ctx.needs_input_grad), None
    in_c, *others = torch.ops.torch_nemo.scan_gradient.default(*tensors, ctx.text, states, activations, g)
    return *weight_gradients(Scan(*tensors), states, in_c, ctx.needs_input_grad), *others, None


_ARGUMENTS = "Tensor u, Tensor B, Tensor? b, Tensor A, Tensor start, Tensor coefficients, str activation"
torch.library.define("torch_nemo::scan", f"({_ARGUMENTS}) -> (Tensor, Tensor)")
torch.library.impl("torch_nemo::scan", "default", _operator)
torch.library.register_fake("torch_nemo::scan", _shapes)
torch.library.register_autograd("torch_nemo::scan", _backward, setup_context=_setup_context)
torch.library.define(
    "torch_nemo::scan_gradient",
    f"({_ARGUMENTS}, Tensor states, Tensor drive, Tensor g) -> (Tensor, Tensor, Tensor)",
)
torch.library.impl("torch_nemo::scan_gradient", "default", _gradient_operator)
torch.library.register_fake("torch_nemo::scan_gradient", _gradient_shapes)
