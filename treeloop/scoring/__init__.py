"""What a run is worth: the reference loops, the penalty, heavy tails and audits."""
