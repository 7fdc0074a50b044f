"""A sweep: its grid of options, the folder of each run, and the process that trains one."""
