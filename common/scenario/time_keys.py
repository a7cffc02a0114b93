"""The keys that give times in seconds, and whether they fit the step and the keys in steps."""

from treeloop.common.errors import InputError
from treeloop.common.limits import MAX_DELAY_STEPS
from treeloop.common.scenario.schema import Scenario

LINK_SECTIONS = ("channel", "command", "feedback")
IN_SECONDS = {"delay": "delay_s", "jitter": "jitter_s"}


def check_times(scenario: Scenario) -> None:
    """Raise `InputError`, naming the key, for a time that is given twice or is too long."""
    dt, wait_s = scenario.plant.dt, scenario.controller.wait_s
    if isinstance(wait_s, float) and wait_s >= dt:
        raise InputError(
            f"controller.wait_s: {wait_s:g} s is not less than a step, which lasts {dt:g} s. A "
            "packet that takes longer counts for a later step. Remove the key to have it derived"
        )
    for title in LINK_SECTIONS:
        link = getattr(scenario, title)
        for in_steps, in_seconds in IN_SECONDS.items() if link else ():
            seconds = getattr(link, in_seconds)
            if seconds is not None and getattr(link, in_steps):
                raise InputError(
                    f"{title}.{in_seconds}: {title}.{in_steps} gives the same time in steps. "
                    "Remove one of the two"
                )
            if (seconds or 0.0) > MAX_DELAY_STEPS * dt:
                raise InputError(
                    f"{title}.{in_seconds}: {seconds:g} s is over the limit of {MAX_DELAY_STEPS} "
                    f"steps, which is {MAX_DELAY_STEPS * dt:g} s. The unit is seconds"
                )


def with_wait(scenario: Scenario, wait_s: float | str | None) -> Scenario:
    """Return the scenario with this `controller.wait_s`."""
    controller = scenario.controller.model_copy(update={"wait_s": wait_s})
    return scenario.model_copy(update={"controller": controller})
