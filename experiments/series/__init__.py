"""The results on time series: the rival networks, their tuning, one run and the tables."""
