"""The results on CSV files: scores beside other models, and the time to load."""
