"""`margins`: today's verdict, and then one search for each way in which the link gets worse."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from treeloop.common.defaults import DEFAULT_SCENARIO
from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.common.planning.choice import policy
from treeloop.common.planning.run_length import for_a_verdict
from treeloop.common.scenario.schema import Scenario
from treeloop.scenarios import Overrides, Source, load
from treeloop.simulation.batch import Progress, check_runs
from treeloop.studies.choice.trial import Trial, Trials, for_trial
from treeloop.studies.choice.variants import resolved
from treeloop.studies.margins import stresses
from treeloop.studies.margins.answer import KEYS, Margins, Point
from treeloop.studies.margins.outage import outage_margin
from treeloop.studies.margins.probe import Prober
from treeloop.studies.margins.search import Margin, exact_margin, margin
from treeloop.studies.margins.slower_sampling import slower_sampling
from treeloop.studies.margins.stresses import Stress

_LOSS_LEVELS = (0.3, 0.6, 0.85)  # of the way from today's loss to its margin
_REGION_PRECISION = 0.08


def margins(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    runs: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Margins:
    """Return the largest delay, loss, burst, outage and sampling period at which the loop holds.

    Each is found with the rest as it is, and with the scheme's sizes as they are. The search steps
    outward from today's value, 1.6 times as far each time, and narrows the first failure down to
    2%. Where the largest pole decides, that is 1.2 times and 0.01%. It tries up to 1000 steps of
    delay or of outage, 99% loss, bursts of 1000 packets, and 1000 times the period. Of runs
    that only the slow engine can finish, the first stands for the others. Where they are over a
    tenth, the margin ends.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        runs: how many runs each margin rests on. By default about a million steps, or more if a
            requirement needs them.
        workers: the number of processes for long simulations; by default one for each core.
        progress: called now and then with the number of runs done, and 0 for their unknown total.

    >>> found = margins("scalar", runs=20)
    >>> found.outcome, found.loss > found.today["loss"], found.dt
    ('holds', True, None)
    """
    written = load(scenario, overrides)
    if runs is not None:
        check_runs(runs)
    prober = Prober(runs, workers=workers, progress=progress and _adding_up(progress))
    trial = _today(written, prober)
    if not trial.summary.holds:
        return Margins(written, trial.summary, dict.fromkeys(KEYS, "the loop does not hold"), list)
    blueprint, prober = trial.blueprint, prober.after(trial.scores)
    found = {
        "delay_s": _by_pole_or_runs(stresses.further_delay(written, blueprint), prober),
        "loss": _by_runs(stresses.loss(written, blueprint), prober),
        "burst": _by_runs(stresses.burst(written, blueprint), prober),
        "outage_s": _in_seconds(outage_margin(blueprint, prober), blueprint),
        "dt": _by_pole_or_runs(slower_sampling(written, blueprint), prober),
    }
    edge = partial(_edge, written, blueprint.scenario, found, prober)
    return Margins(written, trial.summary, found, edge)


def _adding_up(progress: Progress) -> Progress:
    done = 0

    def add(runs: int, _: int) -> None:
        nonlocal done
        done += runs
        progress(done, 0)

    return add


def _today(written: Scenario, prober: Prober) -> Trial:
    """Return the runs of the scenario as it is, which are those of `design`."""
    own = resolve(written)
    longer = for_a_verdict(written, own.scenario, own.links)
    own = resolve(stresses.changed(own.scenario, require=longer.require))
    (ready,) = for_trial([own], longer.steps or 0)
    trials = Trials([ready], [ready], prober.workers)
    if prober.runs:
        trials.run_each(prober.runs)
    else:
        trials.screen()
        trials.make_full_effort([ready])
    return trials.found[ready]


def _by_runs(stress: Stress | str, prober: Prober) -> Margin | str:
    return stress if isinstance(stress, str) else margin(stress, prober)


def _by_pole_or_runs(stress: Stress | str, prober: Prober) -> Margin | str:
    return stress if isinstance(stress, str) else exact_margin(stress) or margin(stress, prober)


def _in_seconds(steps: Margin, blueprint: Blueprint) -> Margin:
    dt = blueprint.scenario.plant.dt
    fails_at = steps.fails_at and round(steps.fails_at * dt, 9)
    return replace(steps, today=0.0, largest=round(steps.largest * dt, 9), fails_at=fails_at)


def _edge(
    written: Scenario, ready: Scenario, found: dict[str, Margin | str], prober: Prober
) -> Iterator[Point]:
    """Yield the delay margin at several loss rates, from none up to the margin of the loss."""
    of_delay, of_loss = found["delay_s"], found["loss"]
    loss = stresses.loss(written, resolve(ready))
    if isinstance(loss, str) or isinstance(of_delay, str) or isinstance(of_loss, str):
        return
    prober = replace(prober, share=policy.REGION_SHARE)

    def delay_at(p: float, most: float) -> Iterator[Point]:
        if blueprint := resolved(loss.at(p)):
            stress = stresses.further_delay(written, blueprint)
            stress = stress._replace(most=min(stress.most, most))
            of_this_loss = exact_margin(stress) or margin(stress, prober, _REGION_PRECISION)
            yield Point(of_this_loss.largest, p)

    if loss.today:
        yield from delay_at(0.0, float("inf"))
    yield (last := Point(of_delay.largest, loss.today))
    for share in (*_LOSS_LEVELS, 1.0) if of_loss.largest > loss.today else ():
        p = loss.today + share * (of_loss.largest - loss.today)
        last = next(delay_at(p, last.delay_s), last)
        yield last
