"""What a right answer costs. See `python -m benchmarks.auto --help`."""
