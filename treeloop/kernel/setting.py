"""What the kernel is told about a scenario."""

from typing import NamedTuple

from common.arrays import Floats, Integers


class Loop(NamedTuple):
    """What stays the same from run to run."""

    A: Floats
    B: Floats
    C: Floats
    K: Floats
    x0: Floats
    state_limit: Floats
    sent: Integers  # the outputs, their bits and their bin widths
    bits: Integers
    widths: Floats
    box_gain: Floats
    T: Floats
    chained: int
    box_initial: Floats
    box_sizes: Floats  # after each step's measurement, until they settle
    box_moved: Floats
    box_noise: Floats
    kalman: bool
    guarded: bool
    gains: Floats  # by step, and the covariance after each
    covariances: Floats
    initial_covariance: Floats
    process_covariance: Floats
    variance: Floats
    clear_odds: float
    perfect_K: Floats
    perfect_gains: Floats
    n: int
    k: int
    max_lag: int
    max_memory: int
    rounding: float
    slack: float
