"""The benchmark, which ``experiments/benchmark.py`` runs. It needs the ``benchmark`` extra."""
