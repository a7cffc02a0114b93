"""Live runs: the launcher, the embedded broker, the monitor and its dashboard."""
