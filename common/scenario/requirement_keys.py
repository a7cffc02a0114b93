"""Whether each `[[require]]` names a signal, and limits that a run could keep to."""

import math

from treeloop.common.errors import InputError
from treeloop.common.files.text import excerpt
from treeloop.common.scenario.schema import Requirement, Scenario

_LIMITS = ("range", "rms", "overshoot", "settling_s")
_LARGEST_OVERSHOOT = 2  # more is meant in percent


def check_requirements(scenario: Scenario) -> None:
    """Raise `InputError`, naming the key, for the first requirement that makes no sense."""
    names = scenario.plant.signals
    for each in scenario.require:
        if each.signal not in names:
            raise InputError(
                f"require.signal: {excerpt(each.signal)} is no state, output or input. They are: "
                + ", ".join(names)
            )
        if all(getattr(each, key) is None for key in _LIMITS):
            raise InputError(
                f"require: asks nothing of {each.signal}. Give any of {', '.join(_LIMITS)}"
            )
        if not each.steps(scenario.plant.dt):
            raise InputError("require.from_s: no sample lies between it and until_s")
        if (each.overshoot or 0.0) > _LARGEST_OVERSHOOT:
            raise InputError(
                f"require.overshoot: is a share of the step, up to {_LARGEST_OVERSHOOT}. For "
                f"{each.overshoot:g}%, write {(each.overshoot or 0.0) / 100:g}"
            )
        _check_range(each)


def _check_range(requirement: Requirement) -> None:
    if (ends := requirement.range) is None:
        return
    if len(ends) != 2 or not any(map(math.isfinite, ends)):
        raise InputError("require.range: give [lowest, highest]. One of them may be -inf or inf")
    if not ends[0] < ends[1]:
        raise InputError(
            f"require.range: is empty, since {ends[0]:g} does not lie below {ends[1]:g}. Give "
            "[lowest, highest]"
        )
