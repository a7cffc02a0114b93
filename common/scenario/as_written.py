"""A loaded scenario's tables, without what `other_forms` has added to them.

So a saved scenario has only the user's own terms, and what follows from those is worked out again
when a key is overridden.
"""

from collections.abc import Iterator
from typing import Any

Tables = dict[str, Any]

ISA_KEYS = ("ti", "td", "n")
PARALLEL_KEYS = ("ki", "kd", "filter_s")
# The keys that follow from each of these, in the same table.
_FOLLOWING = {
    **dict.fromkeys(("num", "den"), ("A", "B", "C", "D")),
    "input_delay_s": ("input_delay",),
    "output_setpoint": ("setpoint",),
    **dict.fromkeys(ISA_KEYS, PARALLEL_KEYS),
}
# Beside a transfer function, these have one number for the output. Loading adds the others.
OF_THE_OUTPUT = ("x0", "x0_bound", "state_limit", "push")


def as_written(tables: Tables) -> Tables:
    """Return the tables, which are changed in place."""
    for table in _with_other_forms(tables):
        for given, following in _FOLLOWING.items():
            for key in following if table.get(given) is not None else ():
                table.pop(key, None)
    if tables["plant"].get("den"):
        _keep_only_the_output(tables)
    return tables


def _with_other_forms(tables: Tables) -> Iterator[Tables]:
    plant, controller = tables["plant"], tables.get("controller", {})
    yield from filter(None, (plant, plant.get("actual"), controller, controller.get("pid")))
    yield from tables.get("changes", ())


def _keep_only_the_output(tables: Tables) -> None:
    for table in _with_other_forms(tables):
        for key in filter(table.get, OF_THE_OUTPUT):
            table[key] = table[key][:1]
    controller = tables.get("controller", {})
    if controller.get("Q"):
        controller["Q"] = controller["Q"][0][0]
    if controller.get("reference"):
        controller["reference"] = [row[:1] for row in controller["reference"]]
