"""One line of figures per run, for one run or for a study."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.laws.ideal_loop import Ages, Trajectory
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.targets import Target
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import Change, Scenario
from treeloop.scoring.columns import columns_of
from treeloop.scoring.excursion import Excursion
from treeloop.scoring.growth import Highs, grows_by_its_pole, is_beyond_recovery, is_seen_to_grow
from treeloop.scoring.perfect_link import PerfectLink
from treeloop.scoring.reference import References, stage_costs
from treeloop.scoring.signals.acting_inputs import InputHistory, ticks_of
from treeloop.scoring.signals.responses import Measures, Responses, measured
from treeloop.scoring.signals.step_responses import Steps
from treeloop.scoring.signals.values import Signals

FIGURES = (
    *("steps", "diverged", "cost", "perfect_link_cost", "peak", "max_lag", "max_encoder_memory"),
    *("containment_violations", "containment_checked", "noise_bound_violations", "damaged_bits"),
    *("missed_deadlines", "paths_lost", "paths_regained", "telemetry_gaps"),
    *("decode_s", "elapsed_s"),
    *("weighted_cost", "perfect_weighted_cost", "floor_cost", "runaway", "runaway_step"),
    *("came_back", "escapes", "overrun_step", "fresh_starts", "blind_steps"),
    *("silent_steps", "float_overflows", "perfect_link_failure", "came_back_step"),
    *("regulation_cost", "perfect_regulation_cost", "floor_regulation_cost"),
    "grows",
)


class Costs(NamedTuple):
    """The three figures that make a penalty and its floor."""

    own: str
    perfect: str
    floor: str


FROM_THE_TARGET = Costs("weighted_cost", "perfect_weighted_cost", "floor_cost")
# From the path that the loop takes on a perfect link without noise, pushes or loads.
FROM_THE_PATH = Costs("regulation_cost", "perfect_regulation_cost", "floor_regulation_cost")
_SUMMED = {
    "containment_violations": "outside_set",
    "noise_bound_violations": "outside_noise",
    "missed_deadlines": "missed",
    "telemetry_gaps": "gap",
    "decode_s": "decode_s",
    "escapes": "escape",
    "blind_steps": "blind",
    "silent_steps": "silent",
    "float_overflows": "overflow",
}
_HIGHEST = {
    "max_lag": "lag",
    "max_encoder_memory": "encoder_memory",
    "paths_lost": "paths_lost",
    "paths_regained": "paths_regained",
}


@dataclass(frozen=True)
class Scores:
    """The figures of some runs, and how many of their steps had each lag."""

    # A row per run: the `FIGURES`, then its `measures`. A diverged run costs infinity.
    table: Floats
    lag_counts: Integers
    handed_over: int = 0  # runs that the kernel gave up, and the engine ran instead
    paths: dict[int, Floats] = field(default_factory=dict)  # of the runs that were watched

    def __getitem__(self, figure: str) -> Floats:
        return self.table[:, FIGURES.index(figure)]

    def __len__(self) -> int:
        return len(self.table)

    def measures(self, place: int) -> Measures:
        """Return those of one that is `measured`. A run that lost the plant has no bounds."""
        count = len(Measures._fields)
        found = self.table[:, len(FIGURES) + place * count :][:, :count].T
        unbounded = np.array([[-np.inf], *[[np.inf]] * (count - 1)])
        measures = Measures(*np.where(self["diverged"] > 0, unbounded, found))
        if np.isnan(Measures(*found).settling_s).all():  # no step moves it
            return measures._replace(overshoot=np.nan * found[0], settling_s=np.nan * found[0])
        return measures

    def of_runs(self, chosen: slice | Flags) -> "Scores":
        return Scores(self.table[chosen], self.lag_counts)

    def count_as_lost(self, grows: Flags) -> None:
        """Have these runs lose the plant by their growth, unless they have passed a limit."""
        grows = grows & (self["diverged"] == 0) & (self["steps"] > 0)
        lost = {"grows": 1, "diverged": 1, "came_back": 0, "came_back_step": -1}
        costs = dict.fromkeys(("cost", FROM_THE_TARGET.own, FROM_THE_PATH.own), np.inf)
        for figure, value in (lost | costs).items():
            self[figure][grows] = value

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        counts = reduce(add_counts, (part.lag_counts for part in parts))
        handed_over = sum(part.handed_over for part in parts)
        paths = {run: path for part in parts for run, path in part.paths.items()}
        return cls(np.vstack([part.table for part in parts]), counts, handed_over, paths)


def columns_for(scenario: Scenario) -> int:
    """Return the width of a table of scores."""
    return len(FIGURES) + len(Measures._fields) * len(measured(scenario))


def add_counts(first: Integers, second: Integers) -> Integers:
    longer, shorter = (first, second) if len(first) >= len(second) else (second, first)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total


class Stages(NamedTuple):
    """The cost of each step."""

    cost: Floats
    perfect_link_cost: Floats
    weighted_cost: Floats
    perfect_weighted_cost: Floats
    floor_cost: Floats
    regulation_cost: Floats
    perfect_regulation_cost: Floats
    floor_regulation_cost: Floats


class Tally:
    """Scores one run from its rows, a block at a time."""

    def __init__(self, blueprint: Blueprint, users_classes: bool = True) -> None:
        """Start a run's score. Without `users_classes`, one that names some gets no penalty."""
        self._blueprint = blueprint
        self._columns = columns_of(blueprint)
        self._timetable = Timetable(blueprint.scenario, blueprint.nominal)
        self._references = References(blueprint, self._timetable, users_classes)
        signals = Signals(blueprint, self._timetable, users_classes)
        self._steps = Steps(blueprint, self._timetable, signals)
        self.responses = Responses(blueprint.scenario, signals, self._steps, runs=1)
        self._inputs, self._states = InputHistory(blueprint), len(blueprint.scenario.plant.states)
        self._excursion, self._highs, self._perfect_highs = Excursion(), Highs(), Highs()
        self._last_event, self._last_x = blueprint.scenario.last_event, blueprint.nominal.x0[None]
        self.perfect_link = PerfectLink(blueprint, self._timetable)
        self._lag_counts = np.zeros(1, dtype=np.int64)
        self._blind = 0.0
        self.figures = dict.fromkeys(FIGURES, 0.0) | {"overrun_step": -1.0}
        self.next_step = 0
        self.carried_steps = self.carried_packets = 0  # that the channel has reported

    def excursion(self) -> dict[str, float]:
        """Return whether the run has run away so far, when, and whether it is back."""
        return self._excursion.figures(diverged=False)

    def penalty_and_floor(self, costs: Costs) -> Floats:
        """Return the two ratios so far. They are NaN while the perfect link has cost nothing."""
        own_and_floor: Floats = np.array([self.figures[costs.own], self.figures[costs.floor]])
        return own_and_floor / (self.figures[costs.perfect] or np.nan)

    def note(self, changes: Sequence[Change]) -> None:
        """Take in live changes. They must come before the rows of their steps."""
        self._timetable.add(changes)
        self._steps.update()
        self._last_event = max([self._last_event, *(change.last_step for change in changes)])

    @np.errstate(all="ignore")  # a floor may overflow where the link is hopeless
    def add(self, table: Floats) -> Stages:
        """Score a block of rows, and return the costs of each of its steps."""
        rows, figures = self._columns.view(table), self.figures
        steps, target = rows["step"], self._timetable.targets(rows["step"])
        lqg, perfect, floor, undisturbed = self._reference_paths(rows)
        weighted, path = self._blueprint.regulator.stage_costs, Target(*undisturbed)
        stages = Stages(
            cost=stage_costs(rows["x"], rows["u"], self._states),
            perfect_link_cost=stage_costs(*lqg, self._states),
            weighted_cost=weighted(rows["x"], rows["u"], target),
            perfect_weighted_cost=weighted(*perfect, self._perfect_targets(steps)),
            floor_cost=weighted(*floor, target),
            regulation_cost=weighted(rows["x"], rows["u"], path),
            perfect_regulation_cost=weighted(*perfect, path),
            floor_regulation_cost=weighted(*floor, path),
        )
        if np.isnan(rows["news_age"]).all() and not rows["gap"].any():
            # A recording without that column.
            stages.floor_cost[:] = stages.floor_regulation_cost[:] = np.nan
        for figure, costs in stages._asdict().items():
            figures[figure] += costs.sum()
        perfect_distances = np.abs(perfect.x - target.x).max(axis=1)
        self._excursion.add_perfect(perfect_distances)
        self.perfect_link.add(int(steps[-1]) + 1, perfect.x, lqg.x, target.x)
        distances = np.abs(rows["x"] - target.x).max(axis=1)
        self._excursion.add(steps, distances)
        self._highs.add(steps, distances)
        self._perfect_highs.add(steps, perfect_distances)
        self._last_x = rows["x"][-1:].copy()
        inputs = self._inputs.add(rows)
        self.responses.add(steps.astype(np.int64), rows["x"][None], inputs, rows["y"][None])
        self._count(rows)
        self.next_step = int(steps[-1]) + 1
        return stages

    def _perfect_targets(self, steps: Floats) -> Target:
        return self._timetable.targets(steps, self._blueprint.analysis.ideal.nominal.exact_delay)

    def _reference_paths(self, rows: dict[str, Floats]) -> list[Trajectory]:
        steps = rows["step"]
        news = np.minimum(np.nan_to_num(rows["news_age"]), steps + 1).astype(np.int64)
        commands = np.nan_to_num(rows["command_age"], nan=-1).astype(np.int64)
        if self._blueprint.commands is None:  # then only a slow host makes one late
            commands[:] = 0
        ages = list(map(Ages, news.tolist(), commands.tolist(), ticks_of(rows)))
        ends = pairwise([0, *np.flatnonzero(np.diff(steps) > 1) + 1, len(steps)])
        runs = [self._references.run(int(steps[i]), int(j - i), ages[i:j]) for i, j in ends]
        return [
            Trajectory(*map(np.vstack, zip(*loop, strict=True))) for loop in zip(*runs, strict=True)
        ]

    def _count(self, rows: dict[str, Floats]) -> None:
        figures = self.figures
        figures["steps"] += len(rows["step"])
        figures["peak"] = float(
            np.maximum(figures["peak"], np.abs(rows["x"][:, : self._states]).max())
        )
        figures["containment_checked"] += np.count_nonzero(~np.isnan(rows["outside_set"]))
        figures["damaged_bits"] += np.nansum(rows["erased"] + rows["flipped"])
        carried = ~np.isnan(rows["erased"])
        self.carried_steps += int(carried.sum())
        self.carried_packets += int((carried & ~(rows["silent"] > 0)).sum())
        for figure, column in _SUMMED.items():
            figures[figure] += np.nansum(rows[column])
        for figure, column in _HIGHEST.items():
            figures[figure] = np.fmax.reduce(rows[column], initial=figures[figure])
        if figures["overrun_step"] < 0 and (overrun := rows["overrun"] > 0).any():
            figures["overrun_step"] = rows["step"][overrun.argmax()]
        blind = np.append(self._blind, rows["blind"][~np.isnan(rows["blind"])])
        figures["fresh_starts"] += np.count_nonzero(np.diff(blind) < 0)
        self._blind = blind[-1]
        lags = rows["lag"][~np.isnan(rows["lag"])].astype(np.int64)
        self._lag_counts = add_counts(self._lag_counts, np.bincount(lags))

    @np.errstate(all="ignore")
    def scores(self, steps: int, diverged: bool, elapsed_s: float) -> Scores:
        """Return the run's figures. Call it once, when the run has ended after `steps` steps."""
        figures, scenario = dict(self.figures), self._blueprint.scenario
        recorded = reference_steps = figures["steps"]
        floors = {
            costs: np.float64(figures[costs.floor]) / figures[costs.perfect]
            for costs in (FROM_THE_TARGET, FROM_THE_PATH)
        }
        if diverged and 0 < (rest := self._blueprint.steps - self.next_step) <= 10**6:
            # The references cover the whole horizon, so that they are the same for every scheme.
            lqg, perfect, _, undisturbed = self._references.run(self.next_step, rest, None)
            target = self._perfect_targets(self.next_step + np.arange(rest, dtype=np.float64))
            weighted = self._blueprint.regulator.stage_costs
            figures["perfect_link_cost"] += stage_costs(*lqg, self._states).sum()
            figures["perfect_weighted_cost"] += weighted(*perfect, target).sum()
            figures["perfect_regulation_cost"] += weighted(*perfect, Target(*undisturbed)).sum()
            self._excursion.add_perfect(np.abs(perfect.x - target.x))
            self.perfect_link.add(self._blueprint.steps, perfect.x, lqg.x, target.x)
            reference_steps += rest
        comparable = reference_steps and not scenario.plant.external
        for own in ("cost", *(costs.own for costs in floors)):
            figures[own] = np.inf if diverged else figures[own] / recorded if recorded else np.nan
        for reference in ("perfect_link_cost", *(costs.perfect for costs in floors)):
            figures[reference] /= reference_steps if comparable else np.nan
        for costs, floor in floors.items():
            figures[costs.floor] = floor * figures[costs.perfect]
        figures |= (self._excursion if comparable else Excursion()).figures(diverged)
        figures["perfect_link_failure"] = self.perfect_link.failure if comparable else 0.0
        figures["telemetry_gaps"] += max(0, steps - self.next_step)
        figures |= {"steps": steps, "diverged": diverged, "elapsed_s": elapsed_s}
        row = [*(figures[name] for name in FIGURES), *self.responses.table()[0]]
        scores = Scores(np.array([row]), self._lag_counts)
        if comparable:
            highs = self._highs.by_block[None], self._perfect_highs.by_block[None]
            grows = is_seen_to_grow(self._blueprint, *highs, self.next_step, self._last_event)
            scores.count_as_lost(grows)
            scores.count_as_lost(is_beyond_recovery(self._blueprint, self._last_x))
            scores.count_as_lost(grows_by_its_pole(self._blueprint, steps, scores["runaway"] > 0))
        return scores
