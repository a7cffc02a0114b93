"""What the compiled parts share, as NumPy records of fixed size.

Numba passes a record as one pointer, so a call costs little, and one compilation serves every
plant. Only the leading corner of each array is used, and the rest is never touched.
"""

from functools import cache
from typing import Annotated, Any, TypeVar, get_args

import numpy as np

from treeloop.common import limits
from treeloop.common.arrays import Flags, Floats, Integers

SIDE = limits.MAX_STATES + 1
# The most steps that a part can remember. A scenario uses only the slots up to `last`, a power of
# two less one, so that they stay in the cache. Step t has the slot t & last.
RING = 4096
PLANNED = 2**22  # numbers in all the commands that can still act
WIDE = 4099  # numbers in a command, or in all that a command comes too late for
WORD_BITS = 62
HUGE = 1e90  # the engine has rules for numbers from 1e100 on. The kernel leaves such runs to it

Vector = Annotated[Floats, np.float64, SIDE]
Counts = Annotated[Integers, np.int64, SIDE]
Matrix = Annotated[Floats, np.float64, (SIDE, SIDE)]
Inputs = Annotated[Floats, np.float64, (RING, SIDE)]
# Arrays of any size, as the kernel's arguments. Numba must know how many dimensions each has.
Floats2D = Annotated[Floats, np.float64, (None, None)]
Floats3D = Annotated[Floats, np.float64, (None, None, None)]
Floats4D = Annotated[Floats, np.float64, (None, None, None, None)]
Integers2D = Annotated[Integers, np.int64, (None, None)]
Integers3D = Annotated[Integers, np.int64, (None, None, None)]
Integers4D = Annotated[Integers, np.int64, (None, None, None, None)]
Flags2D = Annotated[Flags, np.bool_, (None, None)]
Flags3D = Annotated[Flags, np.bool_, (None, None, None)]
S = TypeVar("S")


@cache
def layout_of(kind: type) -> np.dtype[Any]:
    """Return the type of a record with the fields that `kind` declares."""
    fields = [
        (name, *(get_args(hint)[1:] or (hint,))) for name, hint in kind.__annotations__.items()
    ]
    return np.dtype(fields, align=True)


def many(kind: type, count: int) -> Any:
    """Return an array of zeroed records."""
    return np.zeros(count, layout_of(kind))


def fill(record: Any, **values: Any) -> None:
    for name, value in values.items():
        if np.ndim(value):
            record[name][tuple(map(slice, np.shape(value)))] = value
        else:
            record[name] = value


def new(kind: type[S], **values: Any) -> S:
    record: S = many(kind, 1)[0]
    fill(record, **values)
    return record


class Model:
    """The plant, its quantizer and its filter: what stays the same from run to run.

    The code and the filter get one whose step lasts from one packet to the next.
    """

    last: int
    states: int  # the filter's
    inputs: int
    outputs: int
    input_delay: int
    A: Matrix
    B: Matrix
    every: int  # the plant's steps in one of these
    driving_steps: int
    drive: Annotated[Floats, np.float64, (WIDE, SIDE)]  # transposed
    C: Matrix
    C_inverse: Matrix
    x0: Vector
    resting: Vector  # the input before the first command
    timeout: int  # the age at which a measurement expires
    # The quantizer, by output that is sent
    sent: int
    output: Counts
    C_sent: Matrix
    shift: Counts
    mask: Counts
    modulus: Counts
    bin_width: Vector
    zooming: bool
    escape_field: int
    widening: int
    narrowing: int
    # Plain packets
    plain: bool
    sends_estimate: bool
    floats: int  # in a step
    digits: int  # of a float, in binary
    least_exponent: int
    largest_float: float
    threshold: Vector  # below zero if every step is sent
    heartbeat: int
    # The Kalman filter
    kalman: bool
    tabled: bool  # whether its gains follow from the step alone
    cycle: int  # the last so many corrections repeat
    initial_matrix: Matrix
    sensors_covariance: Matrix  # of the estimate that a sensor sends
    W: Matrix
    noise: Matrix
    # The box
    has_set: bool
    chained: int
    T: Matrix
    box_gain: Matrix
    box_initial: Vector
    box_kept: Matrix
    box_measured: Vector
    box_moved: Matrix
    box_noise: Vector
    # The ellipsoid
    ellipsoid: bool
    F: Matrix
    H: Matrix
    back: Matrix
    reach: Vector
    noise_shape: Matrix
    metric: Vector
    least_shape: float


class Correction:
    gain: Matrix
    std: Vector
    whiten: Matrix
    log_peak: float
    covariance: Matrix
    start_level: int


class Belief:
    mean: Vector
    centre: Vector
    size: Vector
    zoom: int
    matrix: Matrix


class Scratch:
    """No part keeps anything here from one call to the next."""

    push: Vector
    moved: Vector
    predicted: Vector
    y: Vector
    innovation: Vector
    pull: Vector
    axis: Vector
    counts: Counts
    lowest: Counts
    half: Matrix
    square: Matrix
    factor: Matrix
