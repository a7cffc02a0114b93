"""Tools that send requests and log the replies."""
