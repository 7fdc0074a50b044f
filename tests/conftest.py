import pytest
import torch
from pairs import *  # noqa: F403 (its hooks)

# The problems here are tiny, and the tests run in several processes.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
