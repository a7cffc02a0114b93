"""What each of the user's states, outputs and inputs does in a run."""
