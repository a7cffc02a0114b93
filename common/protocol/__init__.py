"""Messages and peers, without I/O."""
