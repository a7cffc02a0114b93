"""The closed loop on erasure channels, compiled, from parts that are named as in the engine.

It repeats the readable engine for what `support.py` lists, and tests hold the two equal run by run.
For that it either sums as the engine does (`common.arrays.times`), or both round their inputs
(`controller.steering.input_grid`).

Its parts import each other by relative names, so that `controller.…` always means the real node.

The code is linear and an erasure decoder is never wrong, so no parity is computed here: which
bits are determined follows from the erasures alone, and their values are the observer's.
"""
