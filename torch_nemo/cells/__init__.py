"""Fixed points of any cell: its state, what must stay the same through a call, and the solve."""
