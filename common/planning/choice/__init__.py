"""Which scheme to use. `policy.py` has the thresholds that decide it."""
