"""Train one run of a sweep in a process of its own, so that no crash or setting reaches the other runs."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path

from torch_nemo.cli import main

_ERROR = "torch-nemo: error: "


def fit_in_child(flags: list[str], log: Path, show: Callable[[str], None]) -> str | None:
    """Run ``fit``, and pass each line that it prints to ``show`` and to the log. Returns why it failed."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "PYTHONIOENCODING": "utf-8",
    }
    command = [sys.executable, "-u", "-m", __name__, *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    last_line = ""
    with (
        log.open("a", encoding="utf-8", buffering=1) as file,
        subprocess.Popen(command, env=environment, encoding="utf-8", errors="replace", **pipes) as child,  # type: ignore[call-overload]
    ):
        try:
            for line in child.stdout:
                file.write(line)
                show(line.rstrip())
                last_line = line.strip() or last_line
            child.wait()
        finally:
            child.kill()
    if child.returncode < 0:
        return f"it was killed by signal {-child.returncode}, as happens when memory runs out"
    return last_line.removeprefix(_ERROR) if child.returncode else None


def _end_with_parent() -> None:
    """The standard input closes when the sweep ends, even if that was killed."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    raise SystemExit(main(["fit", *sys.argv[1:]]))
