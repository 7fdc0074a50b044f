import gc
import random

import numpy as np
import pytest
import torch
from pairs import *  # noqa: F403 (its hooks)

pytest_plugins = ["devices"]

# The problems here are tiny, and the tests run in several processes.
torch.set_num_threads(1)
# The libraries hold millions of objects, which the collector would otherwise go through again and again.
gc.set_threshold(100_000)


def seed_everything():
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)


def pytest_collectstart():
    """Seed what a test file draws as it is imported, such as the weights of a module among its parameters."""
    seed_everything()


def pytest_collection_finish():
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup(fixturedef):
    """Seed a fixture that several tests share, so that it does not depend on which test ran before it."""
    if fixturedef.scope != "function":
        seed_everything()


@pytest.fixture(autouse=True)
def seeded():
    seed_everything()
