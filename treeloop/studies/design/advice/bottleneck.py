"""What holds the loop back. Each remedy is simulated before it is named."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np

from treeloop.common.errors import TreeloopError
from treeloop.common.planning.choice import policy
from treeloop.common.scenario.schema import Fallback, Scenario
from treeloop.scenarios import load
from treeloop.simulation.effort import usual_runs
from treeloop.simulation.without_link import without_link
from treeloop.studies.choice.ranking import beats, link_costs
from treeloop.studies.choice.shortlist import distinct
from treeloop.studies.choice.trial import Trial, Trials
from treeloop.studies.choice.variants import resolved, variant, with_scheme
from treeloop.studies.design.advice.contest import contest, piloted, proposed
from treeloop.studies.design.evaluator import SchemeEvaluator

Cause = Literal[
    "fallback",
    "timeout",
    "input limit",
    "max_bytes",
    "law",
    "requirement",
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
Remedy = tuple[Cause, Keys]


@dataclass(frozen=True)
class Bottleneck:
    cause: Cause
    remedy: Keys = field(default_factory=dict)
    """Overrides with which the loop does far better. None stands for deriving a key."""
    trial: Trial | None = None
    """The smallest good scheme with that remedy."""
    tried: tuple[Cause, ...] = ()
    """The remedies that were simulated."""


def assumed_noises(scenario: Scenario) -> list[str]:
    """Return the keys of the noises whose size the scenario leaves out."""
    noises = {key: getattr(scenario.plant, key) for key in ("process_noise", "measurement_noise")}
    return [
        f"plant.{key}" for key, noise in noises.items() if noise.kind != "none" and not noise.sizes
    ]


def bottleneck(
    written: Scenario, own: Trial | None, best: Trial | None, workers: int | None
) -> Bottleneck:
    """Return the first thing that would help, and the link only if nothing else does.

    `own` is None if the scenario's own scheme cannot run, and `best` if none can.
    """
    tried, halfway = dict[Cause, None](), None
    for found in _tried(written, best, workers):
        assert found.trial is not None
        tried[found.cause] = None
        if found.trial.summary.holds and (best is None or _is_better(found.trial, best)):
            return replace(found, tried=tuple(tried))
        if best and _falls_less(found.trial, best, factor=2):
            halfway = halfway or found
    return replace(halfway or Bottleneck(_without_a_remedy(own, best)), tried=tuple(tried))


def _remedies(written: Scenario, best: Trial | None) -> Iterator[Remedy]:
    """Yield what the user could change on the same link and is worth a try, the easiest first."""
    if best is None:
        yield from _more_room(written)
        return
    summary = best.summary
    if not summary.fails_on_a_perfect_link:
        if not summary.holds or (summary.regulation_penalty or 0) >= policy.WORTH_A_REMEDY:
            if written.controller.timeout_s not in ("auto", 0):
                yield "timeout", {"controller.timeout_s": None}
            yield from _other_fallbacks(best)
        if not summary.holds or best.over_floor >= policy.WORTH_A_REMEDY:
            yield from _more_room(written)
    if not summary.holds and not summary.largest_pole:
        yield from _wider_limit(written)


def _is_better(trial: Trial, best: Trial) -> bool:
    """Return whether a trial that holds the plant is clearly better than the best so far."""
    if best.summary.holds:
        return _is_far_cheaper(trial, best)
    return not best.lost or bool(best.summary.unbounded) or _falls_less(trial, best)


def _falls_less(trial: Trial, best: Trial, factor: float = 1) -> bool:
    """Return whether the best so far fell `factor` times as often as a trial's interval allows."""
    interval, hours = trial.summary.falls_per_hour, (best.summary.simulated_s or 0.0) / 3600
    if interval is None or trial.summary.unbounded:
        return False
    return factor * interval[1] * hours < best.lost


def _without_a_remedy(own: Trial | None, best: Trial | None) -> Cause:
    if best is None:
        return "plant"
    if best.summary.holds:
        return _with_a_good_scheme(own, best)
    if best.summary.fails_on_a_perfect_link:
        return "law"
    if best.summary.outcome == "misses a requirement" and _misses_without_the_link(best):
        return "requirement"
    return "delay" if best.summary.unbounded == "pole" or _only_delays(best) else "link"


def _misses_without_the_link(trial: Trial) -> bool:
    perfect = without_link(trial.blueprint)
    trials = Trials([perfect], [perfect], workers=1)
    trials.run_each(min(len(trial.scores), usual_runs(perfect)))
    return not trials.found[perfect].summary.holds


def _only_delays(trial: Trial) -> bool:
    is_lossless = not any(link.worst().p or link.outages for link in trial.blueprint.links if link)
    return is_lossless and trial.summary.delay is not None


def _with_a_good_scheme(own: Trial | None, best: Trial) -> Cause:
    """Return the cause where the best scheme holds the plant, and no remedy does far better."""
    if own is None or not own.summary.holds:
        return "scheme"
    runs = min(len(own.scores), len(best.scores))
    ours, theirs = (each.entrant.first_runs(runs).scores for each in (own, best))
    own_costs, best_costs = link_costs([ours, theirs])
    if own_costs.mean() > policy.NEAR * best_costs.mean() and (runs < 3 or beats(theirs, ours)):
        return "scheme"
    floor = best.summary.regulation_floor or 1.0
    if max(floor, best.over_floor) < policy.NEAR and best.summary.heavy_tail != "mean":
        return "nothing"
    of_delays = 1.0
    if delay := best.summary.delay:
        of_delays = math.inf if delay.loses_plant else delay.penalty or 1.0
    is_mostly_delay = of_delays > policy.NEAR and of_delays**2 > floor * best.over_floor
    return "delay" if is_mostly_delay or _only_delays(best) else "link"


def _tried(written: Scenario, best: Trial | None, workers: int | None) -> Iterator[Bottleneck]:
    """Yield each remedy under which any scheme runs, with the scheme to use it with.

    That is the scenario's own if it holds, or else the smallest that is nearly the best. A rare
    fall takes the full effort to rule out, and a cost only a screening.
    """
    is_thorough = not (best and best.summary.holds)
    for cause, keys in _remedies(written, best):
        try:
            changed = load(variant(written, None) if "code.n" in keys else written, keys)
            given = piloted(changed)
            own = resolved(given)
            if best and cause in ("fallback", "timeout", "input limit"):  # with the same scheme
                schemes = distinct([own, resolved(with_scheme(given, best.blueprint))])
            else:
                schemes = proposed(given, changed, own)
            entries = contest(schemes, SchemeEvaluator(given), None, workers, None, is_thorough)
        except TreeloopError:
            continue
        if trials := [trial for _, trial in entries if trial]:
            bar = policy.NEAR * trials[0].over_floor
            good = (each for each in trials if not each.lost and each.over_floor <= bar)
            smallest = min(good, key=lambda each: each.blueprint.n, default=trials[0])
            as_it_is = next((trial for judged, trial in entries if judged.blueprint is own), None)
            will_do = as_it_is and as_it_is.summary.holds and as_it_is.over_floor <= bar
            yield Bottleneck(cause, keys, as_it_is if will_do else smallest)


def _is_far_cheaper(trial: Trial, best: Trial) -> bool:
    """Return whether the mean cost falls by far, and a usual run's too unless near its floor."""
    ours, theirs = (each.scores["regulation_cost"] for each in (trial, best))
    factor, floor = policy.WORTH_A_REMEDY, np.median(trial.scores["floor_regulation_cost"])
    usual = max(np.median(theirs) / factor, factor * floor)
    return bool(factor * ours.mean() < theirs.mean() and np.median(ours) < usual)


def _other_fallbacks(best: Trial) -> Iterator[Remedy]:
    """Yield them where a command can be missing."""
    blueprint, link = best.blueprint, best.blueprint.commands
    if link and (link.worst().p or link.outages or len(set(link.lateness)) > 1):
        law = blueprint.law()
        skipped = {law.fallback(blueprint.scenario.controller)}
        if best.summary.holds and not law.predicts:
            skipped.add("predict")  # only the engine runs that: too slow for a mere cost
        others = (each for each in reversed(get_args(Fallback)) if each not in skipped)
        yield from (("fallback", {"controller.fallback": each}) for each in others)


def _wider_limit(written: Scenario) -> Iterator[Remedy]:
    """Yield twice the range of each input, around the same middle."""
    if limits := written.plant.input_limit:
        yield "input limit", {"plant.input_limit": [2 * each for each in limits]}
    if ranges := written.plant.input_range:
        wider = [[(3 * low - high) / 2, (3 * high - low) / 2] for low, high in ranges]
        yield "input limit", {"plant.input_range": wider}


def _more_room(written: Scenario) -> Iterator[Remedy]:
    """Yield more bytes, bits, predicted inputs or packets, and commands without jitter."""
    if written.channel.max_bytes:
        yield "max_bytes", {"channel.max_bytes": None}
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
