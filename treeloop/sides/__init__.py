"""The two ends of a loop and the link between them, each on its own, for a user's program."""
