"""Lets Lightning train on the simulated device, under `accelerator="sim"`."""

import torch
from lightning.pytorch.accelerators import Accelerator, AcceleratorRegistry
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector as Connector
from simulated_device import NAME


class SimulatedAccelerator(Accelerator):
    def setup_device(self, device):
        pass

    def teardown(self):
        pass

    @staticmethod
    def name():
        return NAME

    @staticmethod
    def is_available():
        return True

    @staticmethod
    def auto_device_count():
        return 1

    @staticmethod
    def parse_devices(devices):
        return 1

    @staticmethod
    def get_parallel_devices(devices):
        return [torch.device(NAME, 0)]


def install(monkeypatch):
    """Lightning would put an unknown accelerator's model on the CPU, and its autocast on CUDA."""
    usual_strategy = Connector._choose_strategy
    usual_precision = Connector._check_and_init_precision

    def strategy(connector):
        if connector._accelerator_flag != NAME:
            return usual_strategy(connector)
        return SingleDeviceStrategy(torch.device(NAME, 0))

    def precision(connector):
        if connector._accelerator_flag != NAME or not connector._precision_flag.endswith("mixed"):
            return usual_precision(connector)
        scaler = torch.amp.GradScaler(NAME) if connector._precision_flag == "16-mixed" else None
        return MixedPrecision(connector._precision_flag, NAME, scaler)

    AcceleratorRegistry.register(NAME, SimulatedAccelerator, override=True)
    monkeypatch.setattr(Connector, "_choose_strategy", strategy)
    monkeypatch.setattr(Connector, "_check_and_init_precision", precision)
