"""The benchmark, which ``experiments/benchmark.py`` runs. Only ``peer`` needs TorchDEQ."""
