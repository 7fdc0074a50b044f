"""Turn the errors that Lightning gives for a user's mistake into those that a command reports in one line."""

from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException


@contextmanager
def as_plain_errors() -> Iterator[None]:
    try:
        yield
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
    except ProcessRaisedException as error:  # All that is left of the error is the text of its traceback.
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if kind.endswith(("ValueError", "OSError", "ConvergenceError", "MisconfigurationException")):
            raise ValueError(message) from error
        raise
    except ProcessExitedException as error:
        raise ChildProcessError(str(error)) from error
    except RuntimeError as error:
        if "Early stopping conditioned on" in str(error):  # Lightning has no other type for this mistake.
            raise ValueError(str(error)) from error
        raise
