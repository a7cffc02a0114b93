"""The cost of a scheme on a link, predicted without simulating."""
