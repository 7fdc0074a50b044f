"""From flags, config files and a checkpoint to the options of a command."""
