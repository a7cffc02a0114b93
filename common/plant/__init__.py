"""The linear model and its noise."""
