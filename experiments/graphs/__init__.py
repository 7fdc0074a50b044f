"""What the scripts on graphs share: the explicit networks, and training one model."""
