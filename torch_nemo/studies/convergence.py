"""Run each method of a study on each of its problems."""

import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.errors import check_count, check_number
from torch_nemo.nn import Equilibrium, EquilibriumLayer
from torch_nemo.norms import log_norm
from torch_nemo.solvers import ForwardBackward, Guarantee, Solver, from_config
from torch_nemo.solvers.from_config import SolverConfig, with_options
from torch_nemo.studies.instances import Instance, Panel
from torch_nemo.studies.passes import Pass, Timing
from torch_nemo.studies.residuals import MOST_GROWTH

_MOST_INCHES = 100


@dataclass
class Method:
    """One curve in each panel.

    Args:
        label: The curve's name.
        solver: The solver's name, that with options, or its class_path with init_args.
        step: per_unit, uniform or a number, for a solver that takes a step. One inside solver wins.
    """

    label: str
    solver: SolverConfig
    step: float | str | None = None

    def build(self, **defaults: Any) -> Solver:
        try:
            return from_config.build(self.solver, step=self.step, **defaults)
        except ValueError as error:
            raise ValueError(f"the method {self.label!r}: {error}") from error


@dataclass
class Study:
    """A figure.

    Args:
        name: The stem of the files that it writes.
        caption: Text that heads the figure, and goes under the table.
        residual: Each curve ends where its residual first falls below this.
        max_iter: The most steps to take.
        methods: The solvers to compare.
        panels: The problems to solve.
        backward: Whether to draw each backward solve too.
        time: Whether to draw the residuals against time too.
        figsize: The figure's width and height, in inches.
    """

    name: str = "convergence"
    caption: str = ""
    residual: float = 1e-10
    max_iter: int = 20_000
    methods: list[Method] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    backward: bool = False
    time: bool = False
    figsize: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_number("residual", self.residual, "a positive number", lambda residual: residual > 0)
        check_count("max_iter", self.max_iter)
        for side in self.figsize or ():
            check_number(
                "figsize", side, f"in inches, from 1 to {_MOST_INCHES}", lambda x: 1 <= x <= _MOST_INCHES
            )
        if not self.name or Path(self.name).name != self.name:
            raise ValueError(f"name must be a plain file name; got {self.name!r}")


class Curve(NamedTuple):
    label: str
    #: The residual after each step.
    residuals: list[float]
    reached: bool
    #: It is None for a solver that states no guarantee, and for a backward solve.
    proved: Guarantee | None
    timings: list[Timing]

    @property
    def trace(self) -> Tensor:
        return torch.tensor(self.residuals, dtype=torch.float64)

    @property
    def diverged(self) -> bool:
        return not (self.reached or self.residuals[-1] < MOST_GROWTH * self.residuals[0])


class Curves(NamedTuple):
    title: str
    facts: str
    curves: list[Curve]
    #: The same methods on the backward solve, if the study asks for that.
    backward: list[Curve]


@torch.no_grad()
def measure(study: Study, instance: Instance) -> Curves:
    forward = Pass.of(instance)
    curves = _curves(study, instance, forward)
    backward = _curves(study, instance, forward.backward()) if study.backward else []
    layer = instance.layer
    alpha = _solved_by(layer, ForwardBackward("uniform")).guarantee(instance.u, **instance.further).max_step
    facts = f"μ∞ = {layer.log_norm(instance.u, **instance.further).max():.4g}, α = {alpha:.4f}"
    if isinstance(layer, Equilibrium):
        facts += f", μ₂ = {log_norm(layer.A, 2):.4f}"
    return Curves(instance.title, "\n".join(filter(None, (facts, instance.remark))), curves, backward)


def _curves(study: Study, instance: Instance, solve: Pass) -> list[Curve]:
    layer = instance.layer
    is_backward = solve.plan.backward
    # The tolerance is relative and the study's residual is not, so aim a little lower and cut the trace.
    tol = study.residual / (2 * max(study.residual, solve.size()))
    budget = {"tol": tol, "max_iter": study.max_iter, "on_failure": "ignore"}
    methods = [(method.label, method.build(**budget)) for method in study.methods]
    if instance.own_label:
        own = layer.backward_solver if is_backward else layer.solver
        methods.append((instance.own_label, with_options(own, **budget)))
    timed = solve.on_one_backend([solver for _, solver in methods]) if study.time else None
    curves = []
    for label, solver in methods:
        residuals = solve.residuals(solver)
        end = next((k + 1 for k, residual in enumerate(residuals) if residual < study.residual), None)
        reached = end is not None or not residuals  # A solve that starts at the solution takes no step.
        residuals = residuals[:end]
        proved = None if is_backward else _guarantee(instance, solver)
        timings = timed.timings(solver, len(residuals)) if timed else []
        curves.append(Curve(label, residuals, reached, proved, timings))
    return curves


def _guarantee(instance: Instance, solver: Solver) -> Guarantee | None:
    try:
        return _solved_by(instance.layer, solver).guarantee(instance.u, **instance.further)
    except NotImplementedError:
        return None


def _solved_by(layer: EquilibriumLayer, solver: Solver) -> EquilibriumLayer:
    layer = copy.deepcopy(layer)
    layer.solver = solver
    return layer
