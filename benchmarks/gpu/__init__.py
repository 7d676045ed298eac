"""Check the package on a device against the CPU, and time it. Run ``python -m benchmarks.gpu`` in a clone."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
sys.path += [str(ROOT / "benchmarks"), str(ROOT / "tests")]  # their modules import each other by plain names
