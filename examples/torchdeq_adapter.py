"""A stand-in for TorchDEQ 0.1's ``get_deq`` that solves with torch-nemo. Copy this file into your project.

``docs/migrating.md`` says what it matches, and how to do without it afterwards.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

import torch_nemo as nemo

State = list[Tensor]
Cell = Callable[[State], State]


def get_deq(args: Any = None, **options: Any) -> "DEQ":
    """Takes a dict, a namespace or keywords. As in TorchDEQ, names that it does not know are ignored."""
    given = {**(args if isinstance(args, Mapping) else {} if args is None else vars(args)), **options}
    return DEQ(**{field.name: given[field.name] for field in fields(DEQ) if field.name in given})


@dataclass(eq=False)
class DEQ(nn.Module):
    """TorchDEQ's options, with its defaults."""

    core: str = "sliced"
    f_solver: str = "fixed_point_iter"
    f_max_iter: int = 40
    f_tol: float = 1e-3
    f_stop_mode: str = "abs"
    b_solver: str = "fixed_point_iter"
    b_max_iter: int = 40
    b_tol: float = 1e-6
    b_stop_mode: str = "abs"
    eval_factor: float = 1.0
    eval_f_max_iter: int = 0
    n_states: int = 1
    indexing: Sequence[int] | None = None
    ift: bool = False
    hook_ift: bool = False
    grad: int | Sequence[int] = 1
    tau: float = 1.0
    sup_gap: int = -1
    sup_loc: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__init__()
        if self.core not in ("sliced", "indexing"):
            raise ValueError(f"The adapter has the cores 'sliced' and 'indexing'; got {self.core!r}.")
        _solver(self.f_solver, 1, self.f_tol, self.f_stop_mode)  # It refuses what it does not know.
        _solver(self.b_solver, 1, self.b_tol, self.b_stop_mode)
        if self.f_solver in ("anderson", "broyden") and len(self._schedule(self.f_max_iter)) > 1:
            raise ValueError(
                f"Our {self.f_solver} takes other steps than TorchDEQ's, so the early states of n_states and "
                "indexing cannot match. Leave those options out, or use f_solver='fixed_point_iter'."
            )

    def forward(
        self,
        func: Callable[..., Any],
        z0: Tensor | Sequence[Tensor],
        solver_kwargs: Mapping[str, Any] | None = None,
        sradius_mode: bool = False,
        backward_writer: object = None,
    ) -> tuple[list[Any], dict[str, Tensor]]:
        """Returns the list of states, and ``info``."""
        if sradius_mode or backward_writer is not None:
            raise ValueError("The adapter has no sradius_mode or backward_writer. See docs/migrating.md.")
        is_tensor = isinstance(z0, Tensor)
        z = [z0] if isinstance(z0, Tensor) else list(z0)
        if all(part.dim() < 2 for part in z) or len({part.shape[:1] for part in z}) > 1:
            raise ValueError("The adapter needs a state of the shape (batch, features, ...), with one batch.")

        def cell(z: State) -> State:
            return [func(*z)] if is_tensor else list(func(*z))

        options = dict(solver_kwargs or {})
        if self.training:
            states, info = self._train(cell, z, options.get("f_max_iter", self.f_max_iter), options)
        else:
            steps = max(self.eval_f_max_iter, 0) or int(self.f_max_iter * self.eval_factor)
            states, info = self._solve(cell, z, [options.get("f_max_iter", steps)], options)
        return [state[0] if is_tensor else state for state in states], info

    def _schedule(self, steps: int) -> list[tuple[int, int]]:
        """For each state: the solver's steps since the last state, and the steps with a gradient on top."""
        if self.n_states <= 1:
            gaps = [end - start for start, end in pairwise([0, *(self.indexing or ()), steps])]
        elif self.core == "sliced":
            gaps = [steps // self.n_states] * self.n_states
        else:
            count = max(min(steps, self.n_states), 1)
            gaps = [steps // count + steps % count] + [steps // count] * (count - 1)
        grads = [self.grad] if isinstance(self.grad, int) else list(self.grad)
        if min(gaps) < 0 or min(grads) < 1 or len(grads) not in (1, len(gaps)):
            raise ValueError("indexing must rise to f_max_iter, and grad must be 1 or more for each state.")
        return list(zip(gaps, grads * len(gaps), strict=False))

    def _train(self, cell: Cell, z: State, steps: int, options: dict) -> tuple[list[State], dict]:
        schedule, states = self._schedule(steps), []
        if self.core == "indexing":  # All states branch off one solve.
            branches, info = self._solve(cell, z, [gap for gap, _ in schedule], options)
        for index, (gap, grad) in enumerate(schedule):
            if self.core == "indexing":
                z = branches[index]
            else:  # Each solve goes on from the last state.
                (z,), info = self._solve(cell, states[-1] if states else z, [gap], options)
            if (self.ift or self.hook_ift) and index == len(schedule) - 1:
                states.append(self._implicit_step(cell, z))
            else:
                states += self._unrolled_steps(cell, z, grad)
        return states, info

    @torch.no_grad()
    def _solve(self, cell: Cell, z: State, gaps: list[int], options: dict) -> tuple[list[State], dict]:
        """The state after each run of steps in ``gaps``, with no gradient."""
        z, steps, sizes = [part.detach() for part in z], sum(gaps), []
        if steps == 0:
            return [z] * len(gaps), {}

        solver = _solver(self.f_solver, steps, self.f_tol, self.f_stop_mode, options)
        damping = 1.0 if self.f_solver in ("anderson", "broyden") else options.get("tau", 1.0)

        def measured(z: State) -> State:
            image = cell(z)
            before, after = (torch.cat([part.reshape(len(part), -1) for part in s], 1) for s in (z, image))
            move = damping * (after - before)
            sizes.append(_residuals(move, before + move))
            return image

        marks = [sum(gaps[:count]) for count in range(1, len(gaps))]
        solution = nemo.fixed_point(measured, z, solver, iterates=marks, mixed_precision=True)
        return [*solution.iterates, solution.x], self._info(torch.stack(sizes[:steps]), solver)

    def _info(self, history: Tensor, solver: nemo.Solver) -> dict[str, Tensor]:
        """TorchDEQ's ``info``, from the residuals of each call, of the shape ``(calls, 2, batch)``."""
        mode = int(self.f_stop_mode == "rel")
        has_met = history[:, mode].amax(1) < self.f_tol
        if isinstance(solver, BestPlainStep) and has_met.any():  # The calls after that took no step.
            history = history[: int(has_met.nonzero()[0]) + 1]
        least, step = history.min(0)
        nstep = step[mode] + 1.0
        return {"abs_lowest": least[0], "rel_lowest": least[1], "nstep": nstep, "sradius": torch.zeros(1)}

    def _implicit_step(self, cell: Cell, z: State) -> State:
        """One more step, with the gradient of an equilibrium."""
        step = nemo.ForwardStep(step=1.0, tol=0, max_iter=1, on_failure="ignore")
        backward = _solver(self.b_solver, self.b_max_iter, self.b_tol, self.b_stop_mode)
        return nemo.fixed_point(cell, z, step, backward_solver=backward, mixed_precision=True).x

    def _unrolled_steps(self, cell: Cell, z: State, count: int) -> list[State]:
        """Damped steps that autograd records. TorchDEQ calls their gradient a phantom gradient."""
        states = []
        for _ in range(count):
            z = [self.tau * new + (1 - self.tau) * old for new, old in zip(cell(z), z, strict=True)]
            states.append(z)
        if self.sup_gap > 0:
            return states[self.sup_gap - 1 :: self.sup_gap]
        return [state for step, state in enumerate(states, 1) if step in (self.sup_loc or ())] + [z]


def _solver(name: str, steps: int, tol: float, mode: str, options: dict | None = None) -> nemo.Solver:
    options = options or {}
    if mode not in ("abs", "rel"):
        raise ValueError(f"A stop mode is 'abs' or 'rel'; got {mode!r}.")
    if name in ("anderson", "broyden"):  # They warn if they miss `tol`, since the result then differs.
        return replace(nemo.solvers.resolve(name), max_iter=steps, tol=tol)
    if name not in ("fixed_point_iter", "simple_fixed_point_iter"):
        raise ValueError(f"The adapter has only TorchDEQ's four built-in solvers; got {name!r}.")
    fixed: dict[str, Any] = {"tol": 0, "max_iter": steps, "on_failure": "ignore"}
    if name == "simple_fixed_point_iter" or options.get("return_final"):
        return nemo.ForwardStep(step=options.get("tau", 1.0), **fixed)
    return BestPlainStep(tau=options.get("tau", 1.0), goal=tol, relative=mode == "rel", **fixed)


def _residuals(move: Tensor, end: Tensor) -> Tensor:
    """``(2, batch)``: TorchDEQ's absolute and relative residual, which are Euclidean."""
    length = move.norm(dim=1)
    return torch.stack([length, length / (end.norm(dim=1) + 1e-9)])


@dataclass(frozen=True, kw_only=True)
class BestPlainStep(nemo.Solver):
    """``fixed_point_iter``. It rests once all samples meet ``goal``, and gives each sample's best state."""

    tau: float
    goal: float
    relative: bool

    def start(self, problem: Any, x0: Tensor, warm: bool) -> nemo.solvers.Iteration:
        best, least, is_done = x0, x0.new_full((len(x0),), torch.inf), False

        def step(x: Tensor, image: Tensor | None = None) -> Tensor:
            nonlocal best, least, is_done
            if is_done:
                return x
            move = self.tau * problem.residual(x, image)
            x = x - move
            size = _residuals(move, x)[int(self.relative)]
            best, least = x.where((size < least)[:, None], best), least.fmin(size)
            is_done = bool(size.max() < self.goal)
            return x

        return nemo.solvers.Iteration(x0, step, lambda x: best, shortcut=lambda at: step(at.x, at.image))
