"""``python -m torch_nemo`` is the ``torch-nemo`` command."""

from torch_nemo.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
