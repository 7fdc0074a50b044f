"""The results on graphs: the explicit networks, one run, the tables and the pictures."""
