"""Numba's types for a function's arguments, from its annotations."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, get_args, get_origin

import numba
import numpy as np

from ..structs import layout_of


def signature_of(function: Callable[..., None]) -> list[Any]:
    return [_type_of(hint) for name, hint in function.__annotations__.items() if name != "return"]


def _type_of(hint: Any) -> Any:
    """Return the type of an array, a sequence of records, a number, a named tuple or a record."""
    if get_origin(hint) is Annotated:
        _, element, shape = get_args(hint)
        return numba.types.Array(numba.from_dtype(np.dtype(element)), len(shape), "C")
    if get_origin(hint) is Sequence:
        return numba.types.Array(_type_of(*get_args(hint)), 1, "C")
    if hint in (bool, int):
        return numba.typeof(hint())
    if issubclass(hint, tuple):
        fields = [_type_of(each) for each in hint.__annotations__.values()]
        return numba.types.BaseTuple.from_types(fields, hint)
    return numba.from_dtype(layout_of(hint))
