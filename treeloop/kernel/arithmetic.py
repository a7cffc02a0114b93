"""Compiling, and small vector operations that allocate nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from common.arrays import Floats

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, **options: Any) -> F:
    try:
        result: F = numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # nowhere to cache, as in a read-only installation
        result = numba.njit(error_model="numpy", **options)(function)
    return result


def inlined(function: F) -> F:
    return compiled(function, inline="always")


@inlined
def row_times(matrix: Floats, row: int, vector: Floats) -> float:
    total = 0.0
    for j in range(len(vector)):
        total += matrix[row, j] * vector[j]
    return total


@inlined
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def move(A: Floats, vector: Floats, push: Floats, scratch: Floats) -> None:
    """vector ← A · vector + push"""
    for i in range(len(vector)):
        scratch[i] = row_times(A, i, vector) + push[i]
    for i in range(len(vector)):
        vector[i] = scratch[i]
