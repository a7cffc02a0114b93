"""Small matrix operations that allocate nothing and sum from left to right."""

import math

from treeloop.common.arrays import Floats
from treeloop.controller.filters.filter import LARGEST

from .compiling.pipeline import part
from .structs import Model


@part
def parity(word: int) -> int:
    word ^= word >> 32
    word ^= word >> 16
    word ^= word >> 8
    word ^= word >> 4
    return 0x6996 >> (word & 15) & 1


@part
def row_times(matrix: Floats, row: int, vector: Floats, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += matrix[row, j] * vector[j]
    return total


@part
def times(matrix: Floats, vector: Floats, rows: int, columns: int, out: Floats) -> None:
    for i in range(rows):
        out[i] = row_times(matrix, i, vector, columns)


@part
def driven(model: Model, acting: Floats, step: int, out: Floats) -> None:
    """Write to `out` what the inputs add to the state, from the model's step before to `step`."""
    first, r = (step - 1) * model.every, model.inputs
    for i in range(model.states):
        total = 0.0
        for ahead in range(model.driving_steps):
            for j in range(r):
                total += model.drive[ahead * r + j, i] * acting[(first + ahead) & model.last, j]
        out[i] = total


@part
def copy(source: Floats, target: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@part
def copy_square(source: Floats, target: Floats, side: int) -> None:
    for i in range(side):
        for j in range(side):
            target[i, j] = source[i, j]


@part
def move(A: Floats, vector: Floats, push: Floats, count: int, scratch: Floats) -> None:
    """Replace `vector` by A · vector + push."""
    times(A, vector, count, count, scratch)
    for i in range(count):
        vector[i] = scratch[i] + push[i]


@part
def sandwich(A: Floats, P: Floats, rows: int, side: int, half: Floats, out: Floats) -> None:
    """Write A P Aᵀ to `out`, which may be the symmetric P itself. Leaves A P in `half`."""
    for i in range(rows):
        for j in range(side):
            total = 0.0
            for other in range(side):
                total += P[j, other] * A[i, other]
            half[i, j] = total
    for i in range(rows):
        for j in range(rows):
            total = 0.0
            for other in range(side):
                total += A[j, other] * half[i, other]
            out[i, j] = total


@part
def cap(matrix: Floats, side: int, factor: float) -> None:
    """Multiply a covariance by `factor`, but keep its diagonal from passing `LARGEST`."""
    largest = 0.0
    for i in range(side):
        largest = max(largest, matrix[i, i])
    if largest * factor >= LARGEST:
        factor = LARGEST / largest
    if factor != 1:
        for i in range(side):
            for j in range(side):
                matrix[i, j] *= factor


@part
def whitening(S: Floats, side: int, out: Floats) -> None:
    """Write to `out` the upper triangular matrix with outᵀ S out = I, by Gram and Schmidt."""
    for j in range(side):
        for i in range(side):
            out[i, j] = 1.0 if i == j else 0.0
        left = S[j, j]
        for before in range(j):
            shared = 0.0
            for i in range(before + 1):
                shared += S[j, i] * out[i, before]
            left -= shared * shared
            for i in range(before + 1):
                out[i, j] -= shared * out[i, before]
        deviation = math.sqrt(max(left, 1e-15 * S[j, j] + 1e-300))
        for i in range(j + 1):
            out[i, j] /= deviation


@part
def squared_distance(whiten: Floats, vector: Floats, side: int) -> float:
    total = 0.0
    for j in range(side):
        white = 0.0
        for i in range(side):
            white += vector[i] * whiten[i, j]
        total += white * white
    return total
