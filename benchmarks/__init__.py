"""Run each from the repository root, as `python -m benchmarks.NAME`. They need the test extra."""
