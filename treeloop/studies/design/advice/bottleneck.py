"""What holds the loop back. Each remedy is simulated before it is named."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from treeloop.common.errors import TreeloopError
from treeloop.common.planning.choice import policy
from treeloop.common.scenario.schema import Scenario
from treeloop.scenarios import load
from treeloop.studies.choice.ranking import beats, link_costs
from treeloop.studies.choice.trial import Trial
from treeloop.studies.choice.variants import variant
from treeloop.studies.design.advice.contest import contest, piloted, proposed
from treeloop.studies.design.evaluator import SchemeEvaluator

Cause = Literal[
    "noise",
    "law",
    "bits",
    "horizon",
    "bits and horizon",
    "every",
    "jitter",
    "plant",
    "scheme",
    "delay",
    "link",
    "nothing",
]
Keys = dict[str, Any]
_SMALLER_NOISES = (0.01, 0.0001)  # deviations that are tried in the place of the assumed 1


@dataclass(frozen=True)
class Bottleneck:
    cause: Cause
    remedy: Keys = field(default_factory=dict)
    """Overrides with which the loop does far better. None stands for deriving a key."""
    trial: Trial | None = None
    """The smallest good scheme with that remedy."""


def assumed_noises(scenario: Scenario) -> list[str]:
    """Return the keys of the noises whose size the scenario leaves out."""
    noises = {key: getattr(scenario.plant, key) for key in ("process_noise", "measurement_noise")}
    return [
        f"plant.{key}"
        for key, noise in noises.items()
        if noise.kind != "none" and not (noise.std or noise.bound or noise.covariance)
    ]


def bottleneck(
    written: Scenario, own: Trial | None, best: Trial | None, workers: int | None
) -> Bottleneck:
    """Return the first thing that would help, and the link only if nothing else does.

    `own` is None if the scenario's own scheme cannot run, and `best` if none can.
    """
    if best and _holds(best) and best.over_floor < policy.WORTH_A_REMEDY:
        return Bottleneck(_with_a_good_scheme(own, best))
    if best and not _holds(best):
        for found in _tried(written, _less_noise(written), workers):
            if found.trial and _holds(found.trial):
                return found
        as_often_without_link = (best.summary.perfect_link_failures or 0) >= best.lost
        if as_often_without_link or best.summary.fails_on_a_perfect_link:
            return Bottleneck("law")
    halfway = None
    for found in _tried(written, _more_room(written), workers):
        assert found.trial is not None
        is_better = best is None or not _holds(best) or _is_far_cheaper(found.trial, best)
        if _holds(found.trial) and is_better:
            return found
        if best and 2 * _loss_rate(found.trial) < _loss_rate(best):
            halfway = halfway or found
    if halfway or best is None:
        return halfway or Bottleneck("plant")
    return Bottleneck(_with_a_good_scheme(own, best) if _holds(best) else "link")


def _holds(trial: Trial) -> bool:
    return not (trial.lost or trial.summary.fails_on_a_perfect_link)


def _loss_rate(trial: Trial) -> float:
    return trial.lost / len(trial.scores)


def _with_a_good_scheme(own: Trial | None, best: Trial) -> Cause:
    """Return the cause where the best scheme holds the plant, and no remedy does far better."""
    if own is None or own.lost:
        return "scheme"
    runs = min(len(own.scores), len(best.scores))
    ours, theirs = (each.entrant.first_runs(runs).scores for each in (own, best))
    own_costs, best_costs = link_costs([ours, theirs])
    if own_costs.mean() > policy.NEAR * best_costs.mean() and (runs < 3 or beats(theirs, ours)):
        return "scheme"
    floor = best.summary.regulation_floor or 1.0
    if max(floor, best.over_floor) < policy.NEAR:
        return "nothing"
    of_delays = 1.0
    if delay := best.summary.delay:
        of_delays = math.inf if delay.loses_plant else delay.penalty or 1.0
    is_mostly_delay = of_delays**2 > floor * best.over_floor or not best.summary.damaged_share
    return "delay" if of_delays > policy.NEAR and is_mostly_delay else "link"


def _tried(
    written: Scenario, remedies: Iterator[tuple[Cause, Keys]], workers: int | None
) -> Iterator[Bottleneck]:
    """Yield each remedy under which any scheme runs, with the smallest that is nearly the best."""
    for cause, keys in remedies:
        try:
            given = piloted(load(variant(written, written.code.n), keys))
            entries = contest(proposed(given, None), SchemeEvaluator(given), workers=workers)
        except TreeloopError:
            continue
        if trials := [trial for _, trial in entries if trial]:
            bar = policy.NEAR * trials[0].over_floor
            good = (each for each in trials if not each.lost and each.over_floor <= bar)
            smallest = min(good, key=lambda each: each.blueprint.n, default=trials[0])
            yield Bottleneck(cause, keys, smallest)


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
    loses_commands = any(each.command_loss or each.command_outage for each in written.changes)
    is_short = (
        written.command or loses_commands
    ) and "horizon" in written.controller.model_fields_set
    horizon = {"controller.horizon": None} if is_short else {}
    if bits:
        yield "bits", bits
    if horizon:
        yield "horizon", horizon
    if bits and horizon:
        yield "bits and horizon", bits | horizon
    if written.code.spacing > 1:
        yield "every", {"code.every": None}
    if (command := written.command) and (command.jitter or command.jitter_s):
        # The controller cannot tell which late command will act, unless all are equally late.
        latest_s = (command.delay_s or 0.0) + (command.jitter_s or 0.0)
        latest = command.delay + command.jitter + math.ceil(latest_s / written.plant.dt - 1e-9)
        even = {"command.delay": latest, "command.jitter": 0}
        yield "jitter", even | horizon
