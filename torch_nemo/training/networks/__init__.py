"""The layer entries of a config, and the networks that are built from them."""
