"""Run each method of a study on each of its problems, and tabulate the residuals."""

import copy
import csv
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import torch

from torch_nemo import solvers
from torch_nemo.activations.base import Step
from torch_nemo.errors import check_count, check_number
from torch_nemo.nn import Equilibrium
from torch_nemo.norms import log_norm
from torch_nemo.operators.base import largest, smallest
from torch_nemo.solvers.stepped import SteppedSolver
from torch_nemo.studies.instances import Instance, Panel


@dataclass
class Method:
    """One curve in each panel.

    Args:
        label: The curve's name.
        solver: The solver's name.
        step: per_unit, uniform or a number, for a solver that takes a step.
    """

    label: str
    solver: str
    step: float | str | None = None

    def build(self) -> solvers.Solver:
        solver = solvers.resolve(self.solver)
        if self.step is None:
            return solver
        if not isinstance(solver, SteppedSolver):
            raise ValueError(f"the solver {self.solver} takes no step; got {self.step!r}")
        return replace(solver, step=self.step)  # type: ignore[arg-type]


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
    """

    name: str = "convergence"
    caption: str = ""
    residual: float = 1e-10
    max_iter: int = 20_000
    methods: list[Method] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_number("residual", self.residual, "a positive number", lambda residual: residual > 0)
        check_count("max_iter", self.max_iter)
        if not self.name or Path(self.name).name != self.name:
            raise ValueError(f"name must be a plain file name; got {self.name!r}")


class Curve(NamedTuple):
    label: str
    #: The residual after each step.
    residuals: list[float]
    reached: bool
    step: Step
    factor: float


class Curves(NamedTuple):
    title: str
    facts: str
    curves: list[Curve]


@torch.no_grad()
def measure(study: Study, instance: Instance) -> Curves:
    layer, curves = copy.deepcopy(instance.layer), []
    layer.solver = solvers.Auto(on_failure="ignore")
    size = layer(instance.u).abs().max().item()
    # The tolerance is relative and the study's residual is not, so aim a little lower and cut the trace.
    tol = study.residual / (2 * max(size, study.residual))
    methods = [(method.label, method.build()) for method in study.methods]
    if instance.trained:
        methods.append(("the layer's own solver", instance.layer.solver))
    for label, solver in methods:
        layer.solver = replace(solver, tol=tol, max_iter=study.max_iter, on_failure="ignore")
        trace = layer.solve(instance.u, trace=True).trace
        assert trace is not None
        residuals = trace.reshape(len(trace), -1).amax(1).tolist()
        end = next((k + 1 for k, residual in enumerate(residuals) if residual < study.residual), None)
        proved = layer.guarantee()
        curves.append(Curve(label, residuals[:end], end is not None, proved.step, proved.factor))
    layer.solver = solvers.ForwardBackward("uniform")
    facts = f"μ∞ = {layer.log_norm():.4g}, α = {layer.guarantee().max_step:.4f}"
    if isinstance(layer, Equilibrium):
        facts += f", μ₂ = {log_norm(layer.A, 2):.4f}"
    return Curves(instance.title, "\n".join(filter(None, (facts, instance.remark))), curves)


def table(study: Study, results: list[Curves]) -> str:
    width = max(len(curve.label) for curve in results[0].curves)
    lines = []
    for result in results:
        lines += ["", f"{result.title}: {'; '.join(result.facts.splitlines())}"]
        lines += [f"  {'':{width}}  {'step':>14}  proved factor  steps to {study.residual:g}"]
        for curve in result.curves:
            step = " to ".join(dict.fromkeys(f"{end(curve.step):.3f}" for end in (smallest, largest)))
            steps = f"{'' if curve.reached else 'over '}{len(curve.residuals)}"
            lines += [f"  {curve.label:{width}}  {step:>14}  {curve.factor:13.4f}  {steps:>14}"]
    return "\n".join([*lines, "", study.caption]).strip()


def write_csv(results: list[Curves], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["panel", "method", "iteration", "residual"])
        for result in results:
            for curve in result.curves:
                writer.writerows((result.title, curve.label, *row) for row in enumerate(curve.residuals, 1))
