"""Runs without a broker: the readable engine, its compiled kernel, and batches of runs."""
