"""The benchmarks. `python -m benchmarks --help` has the commands."""
