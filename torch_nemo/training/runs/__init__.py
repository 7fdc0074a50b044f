"""A run's folder, and the callbacks that fill it and let the run be resumed."""
