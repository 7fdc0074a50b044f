"""Run the benchmark, which is in the top-level ``benchmarks`` folder and is not installed."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from benchmarks.report import main

    main()
