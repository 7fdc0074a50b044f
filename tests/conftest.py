import gc

import pytest
import torch
from pairs import *  # noqa: F403 (its hooks)

# The problems here are tiny, and the tests run in several processes.
torch.set_num_threads(1)
# The libraries hold millions of objects, which the collector would otherwise go through again and again.
gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
