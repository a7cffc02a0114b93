"""From source symbols to the state of the plant."""
