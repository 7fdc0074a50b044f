"""A pytest plugin for `--device`, which runs `tests/pitfalls/` on a GPU or on the simulated device."""

from dataclasses import dataclass
from pathlib import Path

import pytest
import simulated_device
import torch

from torch_nemo import precision

SUITE = Path(__file__).parent / "pitfalls"


@dataclass
class Target:
    """Where the tests run. The options fill it in before any test is collected."""

    device: torch.device
    #: The widest dtype of the device, which a test gets unless it asks for another.
    dtype: torch.dtype = torch.float64

    @property
    def is_cpu(self):
        return self.device.type == "cpu"

    @property
    def has_float64(self):
        return self.dtype == torch.float64

    def place(self, thing):
        """A tensor or a module on the device, narrowed to float32 if it has no float64."""
        if self.is_cpu:
            return thing
        like = thing if isinstance(thing, torch.Tensor) else next(thing.parameters())
        if like.dtype == torch.float64:
            thing = thing.to(self.dtype)
        return thing.to(self.device)

    def tolerance(self, usual):
        """Without float64, a test is held only to the 1% that a solve in float32 promises."""
        return usual if self.has_float64 else max(usual, 1e-2)


target = Target(torch.device("cpu"))


def pytest_addoption(parser):
    group = parser.getgroup("devices")
    group.addoption("--device", default="cpu", help="run tests/pitfalls there: cuda, cuda:1, mps or sim")
    group.addoption("--tf32", action="store_true", help="allow TF32 in matrix products, as in convolutions")
    group.addoption("--no-float64", action="store_true", help="take float64 from sim, as MPS has none")


def pytest_configure(config):
    name = config.getoption("--device")
    if name == simulated_device.NAME:
        if not simulated_device.is_possible():
            pytest.exit(f"Skipped: torch {torch.__version__} lacks the hooks for a simulated device.", 0)
        simulated_device.install(has_float64=not config.getoption("--no-float64"))
    elif config.getoption("--no-float64"):
        raise pytest.UsageError("--no-float64 is a switch of the simulated device. Add --device sim.")
    try:
        target.device = torch.empty(1, device=name).device
    except (AssertionError, ImportError, RuntimeError) as error:
        raise pytest.UsageError(
            f"--device {name}: torch {torch.__version__} finds no such device on this computer. "
            f"--device sim runs the same tests on a simulated one. ({str(error).splitlines()[0][:160]})"
        ) from error
    try:
        torch.empty(1, dtype=torch.float64, device=name)
    except (TypeError, RuntimeError):
        target.dtype = torch.float32
        precision.DEVICES_WITHOUT_FLOAT64 += (target.device.type,)
    if config.getoption("--tf32"):
        torch.set_float32_matmul_precision("high")


def pytest_report_header():
    products = torch.get_float32_matmul_precision()
    return f"device: {target.device}, up to {target.dtype}, with matrix products at {products!r} precision"


def pytest_ignore_collect(collection_path):
    is_related = collection_path.is_relative_to(SUITE) or SUITE.is_relative_to(collection_path)
    return None if target.is_cpu or is_related else True


def pytest_runtest_setup(item):
    if not target.has_float64 and item.get_closest_marker("float64"):
        pytest.skip("it needs float64, which this device lacks")
    if target.is_cpu:
        return
    if not item.path.is_relative_to(SUITE):
        pytest.skip("only tests/pitfalls runs on a device")
    if mark := item.get_closest_marker("cpu_only"):
        pytest.skip(mark.args[0])
