"""The compiled counterpart of the `observer` package."""
