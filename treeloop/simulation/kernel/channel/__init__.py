"""The counterpart of the `channel` package. It draws with NumPy, before the compiled loop runs."""
