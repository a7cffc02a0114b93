"""From what a decoder knows, through a filter, to the present state of the plant."""
