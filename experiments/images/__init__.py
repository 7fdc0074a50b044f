"""The results on images."""
