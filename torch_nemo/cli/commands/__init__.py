"""A module for each subcommand, with a function of its name that takes the flags."""
