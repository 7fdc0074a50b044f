"""The fused CPU kernel. The C is in ``csrc/``; the modules here check and lay out what it is given."""
