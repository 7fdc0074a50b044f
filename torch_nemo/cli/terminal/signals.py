"""Stop at SIGINT or SIGTERM with one line and the shell's usual exit status."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_only


@contextmanager
def stoppable(advice: Callable[[], str] = lambda: "") -> Iterator[None]:
    """End the process with status 128 + the signal's number. ``advice`` says how to go on."""
    received: list[signal.Signals] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        received.append(signal.Signals(number))
        raise KeyboardInterrupt  # Lightning answers this by shutting its processes down.

    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number, handler in previous.items():
        if handler != signal.SIG_IGN:
            _install(number, interrupt)
    try:
        yield
    finally:
        for number, handler in previous.items():
            _install(number, handler)
        if received:  # This replaces whatever the interruption became on its way here.
            if getattr(rank_zero_only, "rank", 0) == 0:
                print(f"torch-nemo: stopped by {received[0].name}. {advice()}".rstrip(), file=sys.stderr)
            raise SystemExit(128 + received[0])


class KeepSignals(Callback):
    """Put back the SIGTERM handler that Lightning replaces with its own, which exits with status 0."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _install(signal.SIGTERM, self._handler)

    on_test_start = on_train_start

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """End spawned processes too, which Lightning would leave training."""
        if isinstance(exception, KeyboardInterrupt) and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(getattr(signal, "SIGKILL", signal.SIGTERM))


def _install(number: signal.Signals, handler: Any) -> None:
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(number, handler)
