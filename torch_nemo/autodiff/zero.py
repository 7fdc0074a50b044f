"""The backward hook for a zero of any operator, in whatever that operator depends on.

At the zero ``x*``, the map ``x ↦ x − H⁻¹ R(x, θ)``, with ``R`` the residual and ``H`` its Jacobian there,
leaves the value alone, and each application makes one more derivative in ``θ`` exact. The hook applies it
twice. Autograd follows ``R`` to ``θ``, so the parameters never have to be listed.

Each application needs a graph of ``R`` at ``x*``. For a cell, both come from the solve's own evaluations.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.autodiff.jacobian import JacobianFacts, linear_system
from torch_nemo.autodiff.tracking import HollowGraph, SavedTensors, Tracked, track
from torch_nemo.autodiff.vectorised import for_each_gradient
from torch_nemo.backends.dispatch import require_fallback
from torch_nemo.modes import faked, refuse_other_exporters, without_donated_buffers
from torch_nemo.operators import Problem
from torch_nemo.operators.problem import Evaluation
from torch_nemo.precision import full_precision
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers import Solver
from torch_nemo.solvers.failure import FailureContext, announce
from torch_nemo.solvers.loop import Start, run

_NOT_UNIQUE = (
    "The zero of a weakly monotone operator need not be unique, so it has no gradient. "
    "Detach it, or add a strongly monotone term."
)
_THIRD_ORDER = (
    "With torch.autograd, find_zero, fixed_point and DeepEquilibrium have first and second derivatives only. "
    "With torch.func, a cell has them all."
)


def check_eager(x0: Tensor) -> None:
    """Refuse the modes that cannot run a loop around Python code."""
    require_fallback("find_zero, fixed_point and DeepEquilibrium call Python code at each step")
    if not torch.compiler.is_dynamo_compiling() and faked(x0):
        raise RuntimeError("find_zero and DeepEquilibrium cannot be exported: their loop calls Python code")


def find_and_report(
    solver: Solver,
    problem: Problem,
    start: Start,
    record: Record,
    incoming: Tensor | None = None,
    kept_steps: tuple[int, ...] = (),
    tracing: bool = False,
) -> Outcome:
    """Run the loop, keep its report and announce a failure. A backward solve has an ``incoming`` gradient."""
    refuse_other_exporters()
    backward = incoming is not None
    outcome = run(solver, problem, start, tracing, kept_steps)
    if backward:
        unproved = torch.full_like(outcome.report.residual, torch.inf)
        outcome = outcome._replace(report=replace(outcome.report, error_bound=unproved))
    record.keep(outcome, backward)
    if not outcome.passed and not solver._has_fixed_steps:
        record.stuck |= not (backward or problem.proved) and _any_stuck(outcome)
        excused = None if incoming is None else _spoilt_by(incoming, problem, outcome)
        announce(
            solver, outcome, FailureContext(backward, excused, _hint(problem, outcome), proved=problem.proved)
        )
    return outcome


def _spoilt_by(incoming: Tensor, problem: Problem, outcome: Outcome) -> Tensor:
    """The samples that a NaN or inf in the ``incoming`` gradient has reached, through other samples too."""
    given = ~problem.F.samples.size(incoming).isfinite()
    reached = ~outcome.report.residual.isfinite() | problem.policy.coupled
    return given | (reached & given.any())


def _any_stuck(outcome: Outcome) -> bool:
    """Whether some finite sample has stopped making progress."""
    return outcome.stalled is not None and bool((outcome.stalled & outcome.report.residual.isfinite()).any())


def _hint(problem: Problem, outcome: Outcome) -> str:
    if problem.proved:
        return "A weakly monotone problem may also have no zero." if problem.weak else ""
    hint = (
        "The cell may not contract: try smaller weights, a normalisation, jacobian_penalty or nemo.Broyden."
    )
    if outcome.x.dim() > 1:
        hint += (
            " If it mixes along its state's first dimension, as over nodes or a sequence, pass batched=False."
        )
    return hint


class SolveGraphs:
    """The graphs of one solve of ``problem``, and from them its zero's gradient.

    The graph of the solve's last check is the second of the two. The first is that of an early step, which is
    kept hollow, and then filled with the saved tensors of the second. Where it does not fit them, or where
    there is none, the problem is evaluated again.
    """

    def __init__(self, problem: Problem, backward_solver: Solver, record: Record) -> None:
        self.problem = problem
        self._solver = backward_solver
        self._record = record
        self._has_started = self._has_stepped = False
        self._hollow: HollowGraph | None = None

    def step(self, x: Tensor) -> Tensor:
        """The residual at ``x``. Only the first two evaluations need a graph for that."""
        if not self._has_started:
            return self.check(x).image
        if self._has_stepped:
            return self.problem.F(x)
        self._has_stepped = True
        graph = track(self.problem, x)
        residual = graph.residual.detach()
        self._hollow = HollowGraph.of(graph)
        return residual

    def check(self, x: Tensor) -> Evaluation:
        """Evaluate at an ``x`` that may turn out to be the zero."""
        with torch.enable_grad():
            graph = track(self.problem, x if self._hollow is None else self._corrected(self._hollow.graph, x))
        # The very first graph is there for what a cell caches, which also makes it unlike any later one.
        kept = graph if self._has_started else None
        self._has_started = True
        return Evaluation(x, graph.residual.detach(), kept)

    def attach_gradient(self, outcome: Outcome) -> Tensor:
        """The zero in ``outcome``, which was found without a graph, with its gradient."""
        if not torch.is_grad_enabled():
            return outcome.x
        last = outcome.graph
        if self._hollow is not None and last is not None:
            if self._hollow.fill_from(last):
                return self._corrected(self._hollow.graph, outcome.x, last)
            last.saved.release()
            last = None
        first = last or track(self.problem, outcome.x)
        if not first.depends_on_anything():
            return outcome.x
        if self.problem.weak:
            return outcome.x + _Refusal.apply(first.residual, _NOT_UNIQUE)
        second = track(self.problem, self._corrected(first, outcome.x), twin=first.saved)
        return self._corrected(first, outcome.x, second)

    def _corrected(self, first: Tracked, value: Tensor, second: Tracked | None = None) -> Tensor:
        """``value``, as the result of the first application, or of the ``second``."""
        setup = _Setup(JacobianFacts.of(self.problem), first.saved, self._solver, self._record)
        x, residual = (None, first.residual) if second is None else (second.x, second.residual)
        return _Correction.apply(setup, value, x, residual, first.x, *first.values)


class _Setup(NamedTuple):
    """It holds no tensor of a state's size, so that all are freed with the graph."""

    facts: JacobianFacts
    saved: SavedTensors
    solver: Solver
    record: Record


class _Jacobian(NamedTuple):
    """``H``, as the problem's terms at ``x`` with their graphs."""

    setup: _Setup
    x: Tensor
    values: list[Tensor]

    def solve(self, g: Tensor, transposed: bool) -> Tensor:
        """``−H⁻¹g`` or ``−H⁻ᵀg``, differentiable in ``g``."""
        return for_each_gradient(lambda one: _Inverse.apply(one, self, transposed), g)


class _Correction(torch.autograd.Function):
    """``x − H⁻¹ residual``, for a residual that counts as zero.

    The first one has a constant ``x``, which is given as None. The second serves only second derivatives.
    """

    @staticmethod
    def forward(
        ctx: Any, setup: _Setup, value: Tensor, x: Tensor | None, residual: Tensor, *evaluation: Tensor
    ) -> Tensor:
        ctx.setup = setup
        ctx.second = x is not None
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*evaluation)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor | None) -> tuple:
        in_residual = None
        if g is not None and (torch.is_grad_enabled() or not ctx.second):
            x, *values = ctx.saved_tensors
            ctx.setup.saved.fetch()
            in_residual = _Jacobian(ctx.setup, x, values).solve(g, transposed=True)
        return None, None, g if ctx.second else None, in_residual, *[None] * (len(ctx.needs_input_grad) - 4)


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, g: Tensor, H: _Jacobian, transposed: bool) -> Tensor:
        ctx.H = H
        ctx.transposed = transposed
        with full_precision(g), without_donated_buffers():
            system = linear_system(
                H.setup.facts.after(H.setup.record), H.x, H.values, g.contiguous(), transposed
            )
            zero = g.new_zeros(()).expand_as(g)  # It takes no memory.
            start = Start(zero, False, system.image_at_zero)
            outcome = find_and_report(H.setup.solver, system.problem, start, H.setup.record, incoming=g)
            if outcome.passed and not system.problem.proved and outcome.image is not None:
                # The last check has paid for one more plain step, which moves the answer by less than `tol`.
                return system.read(outcome.x - outcome.image)
            return system.read(outcome.x)

    @staticmethod
    def backward(ctx: Any, h: Tensor) -> tuple:
        solved = ctx.H.solve(h, not ctx.transposed)
        if torch.is_grad_enabled():  # it is exact in h, as hvp needs, and not in what H depends on
            solved = solved + sum(_Refusal.apply(value, _THIRD_ORDER) for value in ctx.H.values)
        return solved, None, None


class _Refusal(torch.autograd.Function):
    """Zero, with an error for whoever asks for a gradient that passes through ``source``."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, message: str) -> Tensor:
        ctx.message = message
        return source.new_zeros(())

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple:
        raise RuntimeError(ctx.message)
