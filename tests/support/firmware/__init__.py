"""Building the exported C, and running it on the host or on an emulated chip."""
