"""The first stage: a file becomes a table."""
