"""A scenario with another scheme: the plant, the law and the link stay as they are."""

from typing import Any

from treeloop.common import limits
from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.common.planning.resolution import after_pilot
from treeloop.common.scenario.schema import CodeSettings, QuantizerSettings, Scenario
from treeloop.common.scenario.time_keys import with_wait


def variant(
    given: Scenario,
    n: int | None,
    k: int | None = None,
    *,
    code: str | None = None,
    estimator: str | None = None,
    quantizer: str | None = None,
) -> Scenario:
    """Return the scenario with another scheme, whose bins are left to the planner.

    So is each argument that is None, except that `code` is then the given one. A tree code keeps a
    searched first block wherever one can be searched for.
    """
    kind = code or given.code.kind
    settings: dict[str, Any] = {"kind": kind, "n": n, "k": k, "every": given.code.every}
    base = CodeSettings()
    if kind == given.code.kind:
        small = (k or 0) <= limits.MAX_CODEBOOK_BITS and (n or 0) <= limits.MAX_DENSE_CODED_BITS
        searched = given.code.traits.is_random and given.code.first_block != "random" and small
        base, settings["first_block"] = given.code, "best" if searched else "random"
    return given.model_copy(
        update={
            "code": base.model_copy(update=settings),
            "quantizer": QuantizerSettings.model_validate({"kind": quantizer}),
            "controller": given.controller.model_copy(update={"estimator": estimator}),
        }
    )


def for_filters(given: Scenario, written: Scenario) -> Scenario:
    """Return `given` with the wait for schemes with a filter, unless the user has `written` one.

    Schemes share the scenario's derived wait. But one that suits `hold` can be poor for a filter,
    which makes up for a late packet.
    """
    if written.controller.wait_s is not None or not given.controller.traits.holds:
        return given
    try:
        derived = after_pilot(with_wait(variant(given, given.code.n), None))
    except InputError:  # of a class that cannot be loaded, which the runs will report
        return given
    return with_wait(given, derived.controller.wait_s)


def resolved(scenario: Scenario) -> Blueprint | None:
    """Return the scenario's blueprint, or None if it cannot run."""
    try:
        return resolve(scenario)
    except InputError:
        return None
