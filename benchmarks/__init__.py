"""The benchmarks run on this checkout's code, whether or not it is installed."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT / "kernels"), str(ROOT / "reference")]
