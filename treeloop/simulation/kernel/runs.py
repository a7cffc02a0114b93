"""Runs a study's chunk in the kernel, and hands the engine each run that the kernel gives up."""

from time import perf_counter
from typing import Any

import numpy as np

from common.arrays import Floats, Integers
from common.coding.tree_code import ToeplitzCode
from common.planning.blueprint import Blueprint, code_seed
from common.plant.timetable import Timetable
from treeloop.scoring.perfect_link import PerfectLink
from treeloop.scoring.reference import floor_differs
from treeloop.scoring.scores import Scores, add_counts
from treeloop.simulation.engine import score_run

from . import loop
from .assembly import assemble, reference_loops
from .channel.draws import Draws, news_ages
from .machine_code import kernel
from .scoring import tally
from .scoring.reference import STAGES, IdealLoop
from .structs import RING, WORD_BITS, fill
from .support import draws_per_run

_DRAWS_PER_CALL = 2**19  # enough to hide the cost of a call, and few enough to stay in the cache
_SPARE_BLOCKS = 6  # steps of the code that are derived at first. Most runs never lag further
_NO_CODE = np.zeros((1, 1, 0, 1), np.int64)


def _blocks(codes: list[ToeplitzCode], steps: int) -> Integers:
    """Return, for each code, the rows of each P_τ in words."""
    n, k = codes[0].n, codes[0].k
    blocks = np.empty((len(codes), steps, n - k, -(-k // WORD_BITS)), np.int64)
    bits = np.array([code.parity_rows(steps) for code in codes]).reshape(
        len(codes), n - k, steps, k
    )
    for word in range(blocks.shape[3]):
        piece = bits[..., word * WORD_BITS : (word + 1) * WORD_BITS]
        blocks[..., word] = np.einsum("crtb,b->ctr", piece, 1 << np.arange(piece.shape[3]))
    return blocks


class _Study:
    """The kernel's parts for one scenario, which serve one batch of runs after another."""

    def __init__(self, blueprint: Blueprint, parts: loop.Parts, runs_per_code: int) -> None:
        self._blueprint, self._parts, self._runs_per_code = blueprint, parts, runs_per_code
        fill(parts.branches, address=kernel().estimate_from_list.address)
        self._references = reference_loops(blueprint)
        _take_undisturbed_path(self._references.undisturbed, blueprint)
        self._judge = PerfectLink(blueprint, Timetable(blueprint.scenario, blueprint.nominal))
        has_memory = blueprint.code_traits.has_memory
        self._block_steps = blueprint.patience + _SPARE_BLOCKS if has_memory else 1

    def score(self, runs: range, hands_over: bool) -> Scores:
        """Return the scores of these runs: from the kernel, or the engine where that gives up."""
        drawn = Draws(self._blueprint, runs).drawn()
        played = self._play(runs, drawn)
        (optimal, own, lossy, _), commanded = self._references, self._blueprint.floor_has_commands
        ages = news_ages(drawn, by_commands=not commanded)
        lqg = _ideal(optimal, drawn, np.zeros_like(ages))
        perfect = lqg if own is optimal else _ideal(own, drawn, np.zeros_like(ages))
        floor, harmed = perfect.copy(), ages.any(axis=1) | floor_differs(self._blueprint)
        chosen: list[Any] = [each[harmed] for each in drawn]
        floor[harmed] = _ideal(lossy, loop.Drawn(*chosen), ages[harmed])
        erased = np.zeros_like(ages)
        erased[:, :: self._blueprint.every] = np.count_nonzero(drawn.erased, axis=2)
        scores = tally.scores_of(played, erased, lqg, perfect, floor, self._judge)
        given_up = np.flatnonzero(played.counts[:, tally.STATUS] == tally.NEEDS_ENGINE)
        counts = scores.lag_counts
        for index in given_up if hands_over else ():
            slow = score_run(self._blueprint, runs[index], self._runs_per_code)
            scores.table[index], counts = slow.table[0], add_counts(counts, slow.lag_counts)
        return Scores(scores.table, counts, len(given_up))

    def _play(self, runs: range, drawn: loop.Drawn) -> tally.Played:
        blueprint, shape = self._blueprint, drawn.heard.shape
        counts = np.zeros((len(runs), len(tally.COUNTS)), np.int64)
        lags, silent = np.zeros(shape, np.int64), np.zeros(shape, np.bool_)
        played = tally.Played(counts, lags, silent, np.zeros((*shape, len(STAGES))))
        sharing = self._runs_per_code if blueprint.code_traits.has_memory else runs.stop
        pending, steps = np.arange(len(runs)), self._block_steps
        while len(pending):
            groups, code_of = np.unique((runs.start + pending) // sharing, return_inverse=True)
            seeds = (code_seed(blueprint.scenario, int(g) * sharing, sharing) for g in groups)
            codes = (
                _NO_CODE
                if blueprint.plain_code
                else _blocks(list(map(blueprint.code, seeds)), steps)
            )
            chosen = np.column_stack([pending, code_of])
            kernel().play_runs.call(
                self._parts, self._references.floor.timetable, codes, drawn, chosen, played
            )
            pending = pending[counts[pending, tally.STATUS] == tally.NEEDS_BLOCKS]
            steps = min(2 * steps, RING)
        return played


def _take_undisturbed_path(undisturbed: IdealLoop, blueprint: Blueprint) -> None:
    """Run the loop without noise, and write its path into the timetables."""
    drawn = Draws(blueprint, range(1)).drawn()
    x0 = np.array([blueprint.nominal.x0])
    still = drawn._replace(x0=x0, w=np.zeros_like(drawn.w), v=np.zeros_like(drawn.v))
    _ideal(undisturbed, still, np.zeros_like(drawn.heard))
    undisturbed.timetable.path[:] = undisturbed.taken


def _ideal(ideal: IdealLoop, drawn: loop.Drawn, ages: Integers) -> Floats:
    stages = np.empty((*ages.shape, len(STAGES)))
    kernel().play_ideal.call(ideal, drawn, ages, stages)
    return stages


def score_runs(
    blueprint: Blueprint, runs: range, runs_per_code: int, hands_over: bool = True
) -> Scores:
    started_s = perf_counter()
    study = _Study(blueprint, assemble(blueprint), runs_per_code)
    size = max(1, _DRAWS_PER_CALL // draws_per_run(blueprint))
    batches = (runs[i : i + size] for i in range(0, len(runs), size))
    scores = Scores.join([study.score(each, hands_over) for each in batches])
    scores["elapsed_s"][:] = (perf_counter() - started_s) / len(runs)
    scores["decode_s"][:] = 0.0  # not measured apart from the rest
    return scores
