"""Find the modules that solve in any network, and read how they are doing."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from torch_nemo.nn import EquilibriumLayer
from torch_nemo.nn.reporting import ReportingModule
from torch_nemo.nn.settings import SettingsModule, saved_settings
from torch_nemo.solution import Report


def solving_modules(network: nn.Module) -> dict[str, ReportingModule]:
    """Each equilibrium layer and each ``DeepEquilibrium``, by its name."""
    return {name: module for name, module in network.named_modules() if isinstance(module, ReportingModule)}


def solve_figures(direction: str, report: Report) -> dict[str, float]:
    """The columns of ``metrics.csv`` for one solve."""
    figures = {"iterations": report.iterations, "residual": float(report.residual.max())}
    if report.relative_residual is not None:
        figures["relative_residual"] = float(report.relative_residual.max())
    return {f"{direction}_{name}": value for name, value in figures.items()}


@torch.no_grad()
def largest_log_norm(network: nn.Module) -> float | None:
    """The largest ``μ(A)`` of the layers whose ``A`` does not depend on a call's inputs."""
    found = []
    for layer in network.modules():
        if isinstance(layer, EquilibriumLayer):
            with suppress(TypeError):
                found.append(float(layer.log_norm()))
    return max(found, default=None)


def gammas(network: nn.Module) -> dict[str, float]:
    return {name: layer.gamma for name, layer in network.named_modules() if isinstance(layer, SettingsModule)}


def take_gammas(network: nn.Module, state_dict: Mapping[str, Any]) -> None:
    """Give each layer the ``gamma`` that its weights were saved with. A callback may have scheduled it."""
    for name in gammas(network):
        with suppress(KeyError, ValueError, TypeError):  # Loading says what is wrong with such an entry.
            network.get_submodule(name).gamma = saved_settings(state_dict[f"{name}._extra_state"])["gamma"]
