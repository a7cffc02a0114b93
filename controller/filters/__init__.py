"""What one symbol says about the state of the plant."""
