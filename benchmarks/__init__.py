"""Speed and accuracy measurements. `python -m benchmarks --help` runs them."""

import os

# The benchmarks pin themselves to one core, where more threads would fight each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
