"""Certified training, and the attack that a certificate is compared with."""
