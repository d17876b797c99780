"""Comparisons with other tools. Run them with `python -m benchmarks`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))  # the benchmarks train the examples' own models
