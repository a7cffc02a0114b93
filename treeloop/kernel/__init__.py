"""The closed loop, compiled: encoder, erasure decoder, hypercuboid or Kalman filter, and plant.

It repeats the readable engine for the scenarios that `runs.supports`, and a test holds the two
equal on the same draws. For that it rounds as the engine does: see `common.arrays.times`.

Numba's cache notices changes to `loop.py` only. After editing another file here, touch that one.
"""
