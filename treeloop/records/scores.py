"""One line of figures per run, for one run or for a study."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from common.arrays import Floats, Integers
from common.planning.blueprint import Blueprint
from treeloop.records.ledger import columns_of
from treeloop.records.reference import PerfectLink, stage_costs

FIGURES = (
    *("steps", "diverged", "cost", "perfect_link_cost", "peak", "max_lag", "max_encoder_memory"),
    *("containment_violations", "containment_checked", "noise_bound_violations", "damaged_bits"),
    *(
        "missed_deadlines",
        "paths_lost",
        "paths_regained",
        "telemetry_gaps",
        "decode_s",
        "elapsed_s",
    ),
)
_SUMMED = {
    "containment_violations": "outside_set",
    "noise_bound_violations": "outside_noise",
    "missed_deadlines": "missed",
    "telemetry_gaps": "gap",
    "decode_s": "decode_s",
}
_HIGHEST = {
    "max_lag": "lag",
    "max_encoder_memory": "encoder_memory",
    "paths_lost": "paths_lost",
    "paths_regained": "paths_regained",
}


@dataclass(frozen=True)
class Scores:
    table: Floats  # a row per run, a column per figure; a diverged run costs infinity
    lag_counts: Integers

    def __getitem__(self, figure: str) -> Floats:
        return self.table[:, FIGURES.index(figure)]

    def __len__(self) -> int:
        return len(self.table)

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        counts = np.zeros(1, dtype=np.int64)
        for part in parts:
            counts = add_counts(counts, part.lag_counts)
        return cls(np.vstack([part.table for part in parts]), counts)


def add_counts(first: Integers, second: Integers) -> Integers:
    longer, shorter = (first, second) if len(first) >= len(second) else (second, first)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total


class Tally:
    """Scores one run from its rows, a block at a time."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self._columns = columns_of(blueprint)
        self._reference = PerfectLink(blueprint)
        self._lag_counts = np.zeros(1, dtype=np.int64)
        self.figures = dict.fromkeys(FIGURES, 0.0)
        self.next_step = 0

    def add(self, table: Floats) -> tuple[Floats, Floats]:
        """Gives the stage costs of these steps, and those on a perfect link."""
        rows, figures = self._columns.view(table), self.figures
        steps = rows["step"].astype(np.int64)
        stretches = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
        perfect = np.concatenate(
            [self._reference.stage_costs(int(s[0]), len(s)) for s in stretches]
        )
        costs = stage_costs(rows["x"], rows["u"])
        figures["steps"] += len(table)
        figures["cost"] += costs.sum()
        figures["perfect_link_cost"] += perfect.sum()
        figures["peak"] = float(np.maximum(figures["peak"], np.abs(rows["x"]).max()))
        figures["containment_checked"] += np.count_nonzero(~np.isnan(rows["outside_set"]))
        figures["damaged_bits"] += np.nansum(rows["erased"] + rows["flipped"])
        for figure, column in _SUMMED.items():
            figures[figure] += np.nansum(rows[column])
        for figure, column in _HIGHEST.items():
            figures[figure] = np.fmax.reduce(rows[column], initial=figures[figure])
        lags = rows["lag"][~np.isnan(rows["lag"])].astype(np.int64)
        self._lag_counts = add_counts(self._lag_counts, np.bincount(lags))
        self.next_step = int(steps[-1]) + 1
        return costs, perfect

    def scores(self, steps: int, diverged: bool, elapsed_s: float) -> Scores:
        """Call once, when the run has ended after `steps` steps."""
        figures, scenario = dict(self.figures), self._blueprint.scenario
        recorded = reference_steps = figures["steps"]
        if diverged and 0 < scenario.steps - self.next_step <= 10**6:
            # The reference covers the whole horizon, so that it is the same for every scheme.
            rest = self._reference.stage_costs(self.next_step, scenario.steps - self.next_step)
            figures["perfect_link_cost"] += rest.sum()
            reference_steps += len(rest)
        comparable = reference_steps and not scenario.plant.external
        figures["cost"] = np.inf if diverged else figures["cost"] / recorded if recorded else np.nan
        figures["perfect_link_cost"] /= reference_steps if comparable else np.nan
        figures["telemetry_gaps"] += max(0, steps - self.next_step)
        figures |= {"steps": steps, "diverged": diverged, "elapsed_s": elapsed_s}
        return Scores(np.array([[figures[name] for name in FIGURES]]), self._lag_counts)
