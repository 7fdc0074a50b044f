"""Run the command's training inside a caller's process, which is to be the same afterwards."""

import random
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch


@contextmanager
def isolated() -> Iterator[None]:
    """Give PyTorch the modes of a new process for a while, and put all random generators back afterwards."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        stack.enter_context(torch.random.fork_rng(devices=range(torch.cuda.device_count())))
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        try:
            yield
        except SystemExit as stop:
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            # Lightning answers Ctrl-C by ignoring any further one, and then ends the process.
            signal.signal(signal.SIGINT, on_interrupt)
            raise stop.__context__ from None
