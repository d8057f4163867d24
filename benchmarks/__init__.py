"""Speed and accuracy measurements. `python -m benchmarks --help` runs them."""
