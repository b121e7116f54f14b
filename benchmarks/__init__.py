"""Benchmarks. Each figure is a ratio to a baseline of the same run: see `python -m benchmarks -h`."""
