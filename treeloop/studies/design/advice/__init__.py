"""What `design` finds by simulation: the best scheme, and what holds it back."""
