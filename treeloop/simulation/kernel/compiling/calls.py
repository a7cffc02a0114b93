"""Calls out of compiled code, to what is known only by its address at the time of a run."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _call_compiled(_: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    argument_types = [types.unliteral(each) for each in (first, second, third)]

    def write(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(types.none, argument_types).as_pointer()
        function = builder.inttoptr(values[0], kind)
        status, _ = convention.call_function(
            builder, function, types.none, argument_types, values[1:]
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, *argument_types), write


def _call_python(_: Any, address: Any, number: Any) -> Any:
    def write(context: Any, builder: Any, _: Any, values: Any) -> Any:
        python = context.get_python_api(builder)
        argument = python.long_from_longlong(values[1])
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), [argument])
        python.decref(argument)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
        python.decref(result)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), write


call_compiled: Callable[[int, Any, Any, Any], None] = intrinsic(_call_compiled)
"""Call the function at a `Loaded.address`, with three arguments of exactly its types."""

call_python: Callable[[int, int], None] = intrinsic(_call_python)
"""Call the Python function with this `id`, with a number. What it raises ends the kernel's call."""
