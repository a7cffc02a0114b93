"""A run's files: from telemetry to steps.csv and summary.json."""
