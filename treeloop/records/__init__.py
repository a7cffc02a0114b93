"""From telemetry to steps.csv, summary.json and report.html."""
