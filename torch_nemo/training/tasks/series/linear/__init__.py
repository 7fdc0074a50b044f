"""The stable linear model that a series network starts as: its form, its fit, and its modules."""
