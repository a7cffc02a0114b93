"""Control laws, and the ideal loop that closes one without a quantizer or a code."""
