"""Runs a study's chunk in the kernel, and hands the engine each run that the kernel gives up."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.common.errors import TreeloopError
from treeloop.common.limits import MAX_RUNS
from treeloop.common.planning.blueprint import Blueprint, code_seed
from treeloop.common.plant.timetable import Timetable
from treeloop.scoring.perfect_link import PerfectLink
from treeloop.scoring.reference import floor_differs
from treeloop.scoring.scores import FIGURES, Scores, add_counts
from treeloop.scoring.signals.responses import Responses
from treeloop.scoring.signals.step_responses import Steps
from treeloop.scoring.signals.values import Signals
from treeloop.simulation.chunk import Chunk
from treeloop.simulation.engine import score_run

from . import loop
from .assembly import assemble, reference_loops, ring_of
from .channel.draws import Draws, news_ages
from .channel.takeovers import acting_inputs
from .machine_code import kernel
from .own_classes import OwnClasses
from .scoring import tally
from .scoring.reference import COST, STAGES, IdealLoop
from .structs import WORD_BITS, fill
from .support import draws_per_run

_DRAWS_PER_CALL = 2**19  # enough to hide the cost of a call, and few enough to stay in the cache
_SPARE_BLOCKS = 6  # steps of the code that are derived at first. Most runs never lag further
_SPARE_BLOCKS_FOR_CLASSES = 48  # a run that lags further starts again, which is dear with a class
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

    def __init__(self, blueprint: Blueprint, chunk: Chunk) -> None:
        self._blueprint, self._chunk = blueprint, chunk
        self._parts, self._references = assemble(blueprint), reference_loops(blueprint)
        fill(self._parts.controller, estimate_address=kernel().estimate.address)
        timetable = Timetable(blueprint.scenario, blueprint.nominal)
        self._judge = PerfectLink(blueprint, timetable)
        self._signals = Signals(blueprint, timetable, users_classes=True)
        self._steps = Steps(blueprint, timetable, self._signals)
        self._classes = OwnClasses(blueprint, timetable) if blueprint.scenario.has_classes else None
        spare = _SPARE_BLOCKS_FOR_CLASSES if self._classes else _SPARE_BLOCKS
        has_memory, self._ring = blueprint.code_traits.has_memory, ring_of(blueprint)
        self._block_steps = min(blueprint.patience + spare, self._ring) if has_memory else 1
        self._take_undisturbed_path()

    def score(self, runs: Sequence[int]) -> Scores:
        """Return the scores of these runs: from the kernel, or the engine where that gives up."""
        drawn, chunk = Draws(self._blueprint, runs).drawn(), self._chunk
        played = self._play(runs, drawn)
        lqg, perfect, floor = self._reference_stages(drawn)
        if self._classes:
            failed = np.isnan(perfect[:, -1, COST]) | np.isnan(floor[:, -1, COST])
            played.counts[failed, tally.STATUS] = tally.NEEDS_ENGINE
        erased = np.zeros_like(drawn.heard)
        erased[:, :: self._blueprint.every] = np.count_nonzero(drawn.erased, axis=2)
        scores = tally.scores_of(played, erased, lqg, perfect, floor, self._blueprint, self._judge)
        responses = self._responses(runs, drawn, played)
        scores.table[:, len(FIGURES) :] = responses.table()
        given_up = np.flatnonzero(played.counts[:, tally.STATUS] == tally.NEEDS_ENGINE)
        counts, paths = scores.lag_counts, responses.paths
        for index in given_up.tolist() if chunk.hands_over else ():
            slow = score_run(self._blueprint, runs[index], chunk.runs_per_code, chunk.watch)
            scores.table[index], counts = slow.table[0], add_counts(counts, slow.lag_counts)
            paths |= slow.paths
        return Scores(scores.table, counts, len(given_up), paths)

    def _reference_stages(self, drawn: loop.Drawn) -> tuple[Floats, Floats, Floats]:
        """Return those of LQG, of the perfect link and of the floor."""
        (optimal, own, lossy, _), fresh = self._references, np.zeros_like(drawn.heard)
        perfect = self._own_ideal(own, drawn, fresh)
        if not self._chunk.has_yardsticks:
            return perfect, perfect, perfect
        lqg = perfect if own is optimal else _ideal(optimal, drawn, fresh)
        ages = news_ages(drawn, by_commands=not self._blueprint.floor_has_commands)
        floor, harmed = perfect.copy(), np.logical_or(ages.any(1), floor_differs(self._blueprint))
        floor[harmed] = self._own_ideal(lossy, _only(drawn, harmed), ages[harmed], waits=True)
        return lqg, perfect, floor

    def _responses(self, runs: Sequence[int], drawn: loop.Drawn, played: tally.Played) -> Responses:
        blueprint, steps = self._blueprint, np.arange(self._blueprint.steps)
        responses = Responses(blueprint.scenario, self._signals, self._steps, len(runs))
        responses.keep_paths(runs, self._chunk.watch)
        for x, reached in zip(played.x, played.counts[:, tally.STEPS], strict=True):
            x[reached:] = np.nan
        responses.add(steps, played.x, acting_inputs(blueprint, drawn.takeovers, played.inputs))
        return responses

    def _play(self, runs: Sequence[int], drawn: loop.Drawn) -> tally.Played:
        blueprint, shape = self._blueprint, drawn.heard.shape
        counts = np.zeros((len(runs), len(tally.COUNTS)), np.int64)
        lags, silent = np.zeros(shape, np.int64), np.zeros(shape, np.bool_)
        stages = np.zeros((*shape, len(STAGES)))
        inputs = np.zeros((*shape, 2, blueprint.model.inputs))
        played = tally.Played(counts, lags, silent, stages, np.zeros_like(drawn.w), inputs)
        sharing = self._chunk.runs_per_code if blueprint.code_traits.has_memory else MAX_RUNS
        pending, steps = np.arange(len(runs)), self._block_steps
        while len(pending):
            groups, code_of = np.unique(np.take(runs, pending) // sharing, return_inverse=True)
            seeds = (code_seed(blueprint.scenario, int(g) * sharing, sharing) for g in groups)
            codes = (
                _NO_CODE
                if blueprint.plain_code
                else _blocks(list(map(blueprint.scheme.code.binary, seeds)), steps)
            )
            self._play_chosen(codes, drawn, np.column_stack([pending, code_of]), played)
            pending = pending[counts[pending, tally.STATUS] == tally.NEEDS_BLOCKS]
            steps = min(2 * steps, self._ring)
        return played

    def _play_chosen(
        self, codes: Integers, drawn: loop.Drawn, chosen: Integers, played: tally.Played
    ) -> None:
        """Play the runs that the rows of `chosen` name. Each needs new instances of any classes."""
        play = partial(kernel().play_runs.call, self._parts, self._references.floor.timetable)
        if self._classes is None:
            play(codes, drawn, chosen, played)
            return
        for one in chosen[:, None]:
            with self._classes.in_loop(self._parts, True, drawn.commanded[one[0, 0]]):
                play(codes, drawn, one, played)

    def _own_ideal(
        self, ideal: IdealLoop, drawn: loop.Drawn, ages: Integers, waits: bool = False
    ) -> Floats:
        """Return `_ideal` for the scenario's own loop. Where a class fails, the costs are NaN."""
        if self._classes is None:
            return _ideal(ideal, drawn, ages)
        stages = np.full((*ages.shape, len(STAGES)), np.nan)
        for run in range(len(ages)):
            one = slice(run, run + 1)
            with suppress(TreeloopError), self._classes.in_loop(ideal, waits, drawn.commanded[run]):
                stages[one] = _ideal(ideal, _only(drawn, one), ages[one])
        return stages

    def _take_undisturbed_path(self) -> None:
        """Run the loop without noise, and write its path into the timetables."""
        undisturbed, drawn = self._references.undisturbed, Draws(self._blueprint, range(1)).drawn()
        x0 = np.array([self._blueprint.nominal.x0])
        still = drawn._replace(x0=x0, w=np.zeros_like(drawn.w), v=np.zeros_like(drawn.v))
        stages = self._own_ideal(undisturbed, still, np.zeros_like(drawn.heard))
        has_failed = self._classes and np.isnan(stages[0, -1, COST])
        undisturbed.timetable.path[:] = np.nan if has_failed else undisturbed.taken


def _only(drawn: loop.Drawn, runs: Flags | slice) -> loop.Drawn:
    return loop.Drawn._make(each[runs] for each in drawn)


def _ideal(ideal: IdealLoop, drawn: loop.Drawn, ages: Integers) -> Floats:
    """Return the stages of an ideal loop, by run and step."""
    stages = np.zeros((*ages.shape, len(STAGES)))
    kernel().play_ideal.call(ideal, drawn, ages, stages)
    return stages


def score_runs(blueprint: Blueprint, chunk: Chunk) -> Scores:
    started_s, runs = perf_counter(), chunk.runs
    study = _Study(blueprint, chunk)
    size = max(1, _DRAWS_PER_CALL // draws_per_run(blueprint))
    batches = (runs[i : i + size] for i in range(0, len(runs), size))
    scores = Scores.join([study.score(each) for each in batches])
    scores["elapsed_s"][:] = (perf_counter() - started_s) / len(runs)
    scores["decode_s"][:] = 0.0  # not measured apart from the rest
    return scores
