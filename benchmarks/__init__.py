"""Benchmarks against baselines of the same run: see `python -m benchmarks -h`."""
