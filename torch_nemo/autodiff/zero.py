"""The backward hook for a zero of any operator, in whatever that operator depends on.

At the zero ``x*``, the map ``x ↦ x − H⁻¹ R(x, θ)``, with ``R`` the residual and ``H`` its Jacobian there,
leaves the value alone, and each application makes one more derivative in ``θ`` exact. The hook applies it
twice. Autograd follows ``R`` to ``θ``, so the parameters never have to be listed.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_nemo.activations.base import Map
from torch_nemo.activations.builtin import Linearised
from torch_nemo.operators import Operator, Problem, Subdifferential
from torch_nemo.precision import full_precision
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers import Solver
from torch_nemo.solvers.failure import Circumstances, announce
from torch_nemo.solvers.loop import Start, run
from torch_nemo.solvers.stopping import for_margin


def find_and_report(
    solver: Solver, problem: Problem, start: Start, record: Record, incoming: Tensor | None = None
) -> Outcome:
    """Run the loop, keep its report and announce a failure. A backward solve has an ``incoming`` gradient."""
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace would fix the number of steps of a solve")
    backward = incoming is not None
    if problem.proved and not problem.weak:
        margin = problem.F.monotonicity + (0.0 if problem.G is None else problem.G.monotonicity)
        solver = for_margin(solver, margin / problem.scale, start.x.dtype)
    outcome = run(solver, problem, start, tracing=record.tracing and not backward)
    record.keep(outcome, backward)
    if not outcome.passed:
        excused = None if incoming is None else ~problem.F.samples.size(incoming).isfinite()
        announce(solver, outcome, Circumstances(backward, excused, _hint(problem)))
    return outcome


def _hint(problem: Problem) -> str:
    if not problem.proved:
        return "The cell may also fail to contract, be random, or mix its samples."
    return "A weakly monotone problem may also have no zero." if problem.weak else ""


def attach_gradient(problem: Problem, x: Tensor, solver: Solver, record: Record) -> Tensor:
    """``x``, a zero of ``problem`` that was found without a graph, with its gradient."""
    if not torch.is_grad_enabled():
        return x
    if not (residual := _residual(problem, x)).requires_grad:
        return x
    if problem.weak:
        return _Refusal.apply(x, residual)
    del residual
    system = _System(problem, x, solver, record)
    x = _Correction.apply(x, system.residual, system, False)
    return _Correction.apply(x, _residual(problem, x), system, True)


def _residual(problem: Problem, x: Tensor) -> Tensor:
    if problem.activation is None:
        return problem.whole(x)
    return x - problem.activation(problem.F.complement(x))


class _Linearisation(Operator):
    """``w ↦ product(w) − target``, with the constants of the operator whose Jacobian ``product`` applies."""

    affine = True

    def __init__(self, original: Operator, product: Map, target: Tensor | float, transposed: bool) -> None:
        self._product, self._target = product, target
        self.diagonal, self.margins, self.eta = original.diagonal, original.margins, original.eta
        self.p = original.p if not transposed else 1 if original.p == math.inf else math.inf

    def __call__(self, w: Tensor) -> Tensor:
        return self._product(w) - self._target


class _System:
    """The Jacobian ``H`` of a problem's residual at its zero. It solves with ``H`` and with ``Hᵀ``."""

    def __init__(self, problem: Problem, x: Tensor, solver: Solver, record: Record) -> None:
        self._problem, self._solver, self._record = problem, solver, record
        self._x = x.detach().requires_grad_()
        self._values = [problem.F(self._x)]
        self._activation = None
        if problem.activation is not None:
            v = self._x - self._values[0]
            self._activation = Linearised(problem.activation, problem.activation.derivative(v.detach()))
            self.residual = self._x - problem.activation(v)
        elif problem.G is not None:
            self._values.append(problem.G(self._x))
            self.residual = self._values[0] + self._values[1]
        else:
            self.residual = self._values[0]

    def _product(self, value: Tensor, transposed: bool) -> Map:
        if not value.requires_grad:
            return torch.zeros_like
        if transposed:
            return lambda w: _pull_back(value, self._x, w)
        with torch.enable_grad():  # w ↦ Jᵀw is linear, and its own pull-back is J
            probe = torch.zeros_like(value, requires_grad=True)
            pulled = _pull_back(value, self._x, probe, create_graph=True)
        return (lambda w: _pull_back(pulled, probe, w)) if pulled.requires_grad else torch.zeros_like

    def solve(self, g: Tensor, transposed: bool) -> Tensor:
        problem = self._problem
        first, *others = (self._product(value, transposed) for value in self._values)
        G: Operator | None = None
        target = g
        if self._activation is not None:
            # H = I − S(I − DF). Either system comes down to w = S(w − DF w + target), a splitting problem.
            G = Subdifferential.of(self._activation)
            target = g if transposed else g - first(g)
        elif problem.G is not None:
            G = _Linearisation(problem.G, others[0], 0.0, transposed)
        F = _Linearisation(problem.F, first, target, transposed)
        with full_precision(g):
            linear = Problem(F, G, proved=problem.proved)
            start = Start(torch.zeros_like(g), warm=False)
            w = find_and_report(self._solver, linear, start, self._record, incoming=g).x
            if self._activation is None:
                return w
            return F.complement(w) if transposed else g + w


def _pull_back(output: Tensor, x: Tensor, w: Tensor, create_graph: bool = False) -> Tensor:
    options = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
    return torch.autograd.grad(output, x, w, **options)[0]


class _Correction(torch.autograd.Function):
    """``x − H⁻¹ residual``, for a residual that counts as zero."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, residual: Tensor, system: _System, second_order: bool) -> Tensor:
        ctx.system, ctx.second_order = system, second_order
        ctx.set_materialize_grads(False)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, g: Tensor | None) -> tuple:
        if g is None or (ctx.second_order and not torch.is_grad_enabled()):
            return g, None, None, None
        return g, -_Adjoint.apply(g, ctx.system), None, None


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, g: Tensor, system: _System) -> Tensor:
        ctx.system = system
        return system.solve(g, transposed=True)

    @staticmethod
    def backward(ctx: Any, h: Tensor) -> tuple:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "find_zero and DeepEquilibrium have first and second derivatives only, so the second "
                "backward pass cannot use create_graph=True"
            )
        return ctx.system.solve(h, transposed=False), None


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, residual: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple:
        raise RuntimeError(
            "The zero of a weakly monotone operator need not be unique, so it has no gradient. "
            "Detach it, or add a strongly monotone term."
        )
