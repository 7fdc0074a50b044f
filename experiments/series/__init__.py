"""What ``experiments/series_results.py`` needs: the rival networks, their tuning, and one run."""
