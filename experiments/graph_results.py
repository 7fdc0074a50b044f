"""Print a graph task's table."""

import torch
from graphs.results import main

if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
