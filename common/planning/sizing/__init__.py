"""Bits and bins for a quantizer, from the plant and its law alone."""
