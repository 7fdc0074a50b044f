"""Proofs of ℓ∞ robustness. ``docs/certificates.md`` says what they cover and what they assume."""

from torch_nemo.certify.bounds import certified, lipschitz_bound, noise_bound, output_bounds

__all__ = ["certified", "lipschitz_bound", "noise_bound", "output_bounds"]
