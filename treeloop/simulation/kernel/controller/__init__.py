"""The compiled counterpart of the `controller` package."""
