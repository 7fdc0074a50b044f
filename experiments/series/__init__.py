"""What ``experiments/series_results.py`` needs: the rival networks, and one run of any network."""
