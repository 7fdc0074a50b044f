"""The direct solver for a grid of pixels: nested dissection (George, 1973), in PyTorch operations."""
