"""A scenario with another scheme: the plant, the law and the link stay as they are."""

from typing import Any

from treeloop.common import limits
from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.common.planning.pilot import ModelErrors
from treeloop.common.planning.resolution import after_pilot
from treeloop.common.scenario.kinds import CODES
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
    changed = given.model_copy(
        update={
            "code": base.model_copy(update=settings),
            "quantizer": QuantizerSettings.model_validate({"kind": quantizer}),
            "controller": given.controller.model_copy(update={"estimator": estimator}),
        }
    )
    needs_a_wait = changed.controller.acts_on_arrival and not changed.can_act_on_arrival
    return with_wait(changed, None) if needs_a_wait else changed


def for_filters(given: Scenario, written: Scenario, code: str) -> Scenario:
    """Return `given` with what schemes with a filter and this code share, unless it is `written`.

    That is the wait and the allowance for model errors. A wait that suits `hold` can be poor for a
    filter, which makes up for a late packet. Errors that spare bins an overrun can harm floats.
    """
    settings = given.controller
    is_alike = given.code.traits.sends_floats == CODES[code].sends_floats
    open_keys = ["wait_s"] if settings.traits.holds else []
    if settings.traits.holds or not is_alike or settings.model_error is None:
        open_keys += ModelErrors._fields
    as_written = {key: getattr(written.controller, key) for key in open_keys}
    opened = given.model_copy(update={"controller": settings.model_copy(update=as_written)})
    try:
        derived = after_pilot(variant(opened, None, code=code)).controller
    except InputError:  # of a class that cannot be loaded, which the runs will report
        return given
    shared = {key: getattr(derived, key) for key in open_keys}
    return given.model_copy(update={"controller": settings.model_copy(update=shared)})


def with_scheme(written: Scenario, blueprint: Blueprint) -> Scenario:
    """Return the scenario as the user wrote it, with the very scheme that was tried."""
    scenario = blueprint.scenario
    keys = ["estimator", "wait_s", *ModelErrors._fields]
    controller = {key: getattr(scenario.controller, key) for key in keys}
    scheme = {"code": scenario.code, "quantizer": scenario.quantizer}
    return written.model_copy(
        update=scheme | {"controller": written.controller.model_copy(update=controller)}
    )


def resolved(scenario: Scenario) -> Blueprint | None:
    """Return the scenario's blueprint, or None if it cannot run."""
    try:
        return resolve(scenario)
    except InputError:
        return None
