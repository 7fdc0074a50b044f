"""Tell the user that a solve failed, why, and what to try. Every back end's failures come here."""

import warnings
from typing import NamedTuple

from torch import Tensor

from torch_nemo.errors import ConvergenceError, ConvergenceWarning
from torch_nemo.solution import Outcome
from torch_nemo.solvers.base import Solver
from torch_nemo.solvers.stepped import SteppedSolver


class FailureContext(NamedTuple):
    """What a message needs to know besides the outcome."""

    backward: bool = False
    #: The samples whose incoming gradient was NaN or inf. It passes through, as in any layer.
    excused: Tensor | None = None
    #: What else may keep this kind of problem from converging.
    hint: str = ""
    #: The name of the dtype that the solution is returned in, if that is not its own.
    dtype: str | None = None
    proved: bool = True


def announce(solver: Solver, outcome: Outcome, context: FailureContext) -> None:
    """Warn or raise, as the solver asks, if any sample has not converged."""
    failed = ~outcome.report.converged
    if context.excused is not None:
        failed = failed & ~context.excused
    if solver.on_failure == "ignore" or not failed.any():
        return
    message = _explain(solver, outcome, failed, context)
    if solver.on_failure == "raise":
        raise ConvergenceError(message)
    warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _explain(solver: Solver, outcome: Outcome, failed: Tensor, context: FailureContext) -> str:
    report, total = outcome.report, failed.numel()
    role, option = ("backward", "backward_solver") if context.backward else ("forward", "solver")
    dtype = context.dtype or str(outcome.x.dtype).removeprefix("torch.")
    finite = report.residual.isfinite()
    stalled = failed & finite & (False if outcome.stalled is None else outcome.stalled)
    slow = failed & finite & ~stalled
    sentences = [f"The {role} solve with {type(solver).__name__} did not converge."]
    if outcome.reason:
        return f"{sentences[0]} {outcome.reason}"
    if (failed & ~finite).any():
        sentences.append(
            f"{int((failed & ~finite).sum())} of {total} samples are non-finite: the input or the weights "
            f"hold NaN or inf, the iteration diverged, or the solution overflows {dtype}."
        )
    if stalled.any() and not context.proved:
        sentences.append(
            f"{int(stalled.sum())} of {total} samples stopped making progress. After "
            f"{report.iterations} steps, their best iterates have residuals up to "
            f"{report.residual[stalled].max().item():.1e}."
        )
    elif stalled.any():
        sentences.append(
            f"{int(stalled.sum())} of {total} samples stalled, with residuals up to "
            f"{report.residual[stalled].max().item():.1e}: at this scale, {dtype} cannot resolve "
            "the solution. Use a wider dtype, or rescale the weights and the input."
        )
    if slow.any():
        sentences.append(
            f"After {report.iterations} steps, {int(slow.sum())} of {total} samples miss the tolerance, with "
            f"residuals up to {report.residual[slow].max().item():.1e}. Raise max_iter or tol on the "
            f"{option}."
        )
        if isinstance(solver, SteppedSolver) and not context.hint:
            sentences.append("nemo.Auto accelerates slow solves.")
    if context.hint and (failed & finite).any():
        sentences.append(context.hint)
    return " ".join(sentences)
