"""The parts of ``experiments/benchmark.py``. Only ``peer`` needs TorchDEQ."""
