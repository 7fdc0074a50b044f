"""Compare the propagation layer with its rivals, on depth maps."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # It has ``examples``.
    from images.depth import main

    main()
