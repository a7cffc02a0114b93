"""Bits: the codes, the quantizers and the error exponents."""
