"""Users' files, as they save them."""
