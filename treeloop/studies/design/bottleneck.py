"""What holds back even the best scheme. Each remedy is simulated before it is named."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from common.planning.choice import policy
from common.scenario.schema import Scenario
from treeloop.scoring.summary import Summary
from treeloop.studies.choice.trial import Trial

Cause = Literal["noise", "law", "bits", "horizon", "bits and horizon", "jitter", "link"]
Keys = dict[str, Any]
_SMALLER_NOISES = (0.01, 0.0001)  # deviations that are tried in the place of the assumed 1


@dataclass(frozen=True)
class Bottleneck:
    cause: Cause
    remedy: Keys = field(default_factory=dict)
    """Overrides with which the loop does far better. None stands for deriving a key."""
    trial: Trial | None = None
    """The best scheme with that remedy."""


def assumed_noises(scenario: Scenario) -> list[str]:
    """Return the keys of the noises whose size the scenario leaves out."""
    noises = {key: getattr(scenario.plant, key) for key in ("process_noise", "measurement_noise")}
    return [
        f"plant.{key}"
        for key, noise in noises.items()
        if noise.kind != "none" and not (noise.std or noise.bound or noise.covariance)
    ]


def fails_on_a_perfect_link(summary: Summary) -> bool:
    """Return whether the loop fails without the link too: mostly, or as often as with it."""
    failures = summary["perfect_link_failures"]
    return bool(2 * failures > summary["runs"] or failures >= summary["diverged"] > 0)


def bottleneck(
    written: Scenario, best: Trial | None, best_with: Callable[[Keys], Trial | None]
) -> Bottleneck:
    """Return the first thing that would help, and the link only if nothing else does.

    `best` is None if no scheme can run. `best_with` tries the scenario with some keys changed.
    """
    fails = best is None or best.lost or fails_on_a_perfect_link(best.summary)
    if best and not fails and best.over_floor < policy.WORTH_A_REMEDY:
        return Bottleneck("link")

    def first_that_helps(remedies: Iterator[tuple[Cause, Keys]]) -> Bottleneck | None:
        for cause, keys in remedies:
            trial = best_with(keys)
            if not trial or trial.lost or fails_on_a_perfect_link(trial.summary):
                continue
            if not best or fails or _is_far_cheaper(trial, best):
                return Bottleneck(cause, keys, trial)
        return None

    if best and fails and (found := first_that_helps(_less_noise(written))):
        return found
    if best and fails_on_a_perfect_link(best.summary):
        return Bottleneck("law")
    return first_that_helps(_more_room(written)) or Bottleneck("link")


def _is_far_cheaper(trial: Trial, best: Trial) -> bool:
    """Return whether the mean cost falls by far, and a usual run's too unless near its floor."""
    ours, theirs = (each.scores["regulation_cost"] for each in (trial, best))
    factor, floor = policy.WORTH_A_REMEDY, np.median(trial.scores["floor_regulation_cost"])
    usual = max(np.median(theirs) / factor, factor * floor)
    return bool(factor * ours.mean() < theirs.mean() and np.median(ours) < usual)


def _less_noise(written: Scenario) -> Iterator[tuple[Cause, Keys]]:
    for std in _SMALLER_NOISES if (keys := assumed_noises(written)) else ():
        yield "noise", {f"{key}.std": std for key in keys}


def _more_room(written: Scenario) -> Iterator[tuple[Cause, Keys]]:
    """Yield what the user could change on the same link, the easiest first."""
    bits = {"code.n": None} if written.code.n else {}
    is_short = written.command and "horizon" in written.controller.model_fields_set
    horizon = {"controller.horizon": None} if is_short else {}
    if bits:
        yield "bits", bits
    if horizon:
        yield "horizon", horizon
    if bits and horizon:
        yield "bits and horizon", bits | horizon
    if (command := written.command) and command.jitter and not command.delay_s:
        # The controller cannot tell which late command will act, unless all are equally late.
        even = {"command.delay": command.delay + command.jitter, "command.jitter": 0}
        yield "jitter", even | horizon
