"""Cutting a study into chunks of runs, and running them here, on all cores or on a cluster.

A chunk's result depends on the scenario and its run numbers alone, never on who runs it.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral

import numpy as np

from treeloop.common.errors import InputError, RunError, option
from treeloop.common.limits import MAX_RUNS
from treeloop.common.planning.blueprint import Blueprint, resolve
from treeloop.scoring.scores import Scores, add_counts, columns_for
from treeloop.simulation.chunk import Chunk
from treeloop.simulation.cluster import map_on_cluster
from treeloop.simulation.engine import score_run

Progress = Callable[[int, int], object]
# A chunk takes a few seconds: long enough to pay for handing it out, and little to lose.
_ENGINE_CHUNK_STEPS = 5_000
_KERNEL_CHUNK_STEPS = 250_000
_CLASSES_CHUNK_STEPS = 50_000  # in the kernel, with a user's plant or law
_ENGINE = "the uncompiled engine, which is some hundred times slower"
_log = logging.getLogger("treeloop")


def sharing(blueprint: Blueprint, codes: int, runs: int) -> int:
    """Return how many runs share a code: all of them, if the scenario fixes one."""
    return runs if blueprint.scenario.code.seed is None else codes * runs


def check_runs(runs: object) -> None:
    if not (isinstance(runs, Integral) and 0 < int(runs) <= MAX_RUNS):
        raise InputError(f"{option('runs')}: must be a whole number from 1 to {MAX_RUNS:,}")


def chunks_of(
    blueprint: Blueprint, runs: int, runs_per_code: int, fast: bool, start: int = 0
) -> list[Chunk]:
    """Cut a study into chunks, from its run `start` on.

    With `fast`, they are for the kernel if it supports the scenario.
    """
    check_runs(runs)
    if fast:
        from treeloop.simulation.kernel.support import unsupported

        fast = not unsupported(blueprint)
    in_kernel = _CLASSES_CHUNK_STEPS if blueprint.scenario.has_classes else _KERNEL_CHUNK_STEPS
    size = max(1, (in_kernel if fast else _ENGINE_CHUNK_STEPS) // blueprint.steps)
    spans = (range(first, min(first + size, runs)) for first in range(start, runs, size))
    return [Chunk(blueprint.scenario, span, runs_per_code, fast) for span in spans]


def study_of(blueprint: Blueprint, codes: int, runs: int) -> list[Chunk]:
    """Return the chunks for so many runs of each of so many codes, for the kernel if it can."""
    return chunks_of(blueprint, codes * runs, sharing(blueprint, codes, runs), fast=True)


def further_runs(blueprint: Blueprint, runs: range, fast: bool = True) -> list[Chunk]:
    """Return the chunks for these runs of a study in which each run has its own code, if any."""
    return chunks_of(blueprint, runs.stop, sharing(blueprint, MAX_RUNS, 1), fast, runs.start)


def warn_of_the_engine(blueprints: Iterable[Blueprint]) -> None:
    """Say, once for each cause, that the kernel cannot take these points of a study."""
    from treeloop.simulation.kernel.support import unsupported

    for cause in dict.fromkeys(filter(None, map(unsupported, blueprints))):
        _log.warning("this study needs %s, because %s", _ENGINE, cause)


def warn_of_slow_runs(studies: Sequence[Scores]) -> None:
    """Say how many runs the kernel gave up, from 1% on: those take as long as all the rest."""
    slow, runs = sum(each.handed_over for each in studies), sum(map(len, studies))
    if 100 * slow >= runs:
        cause = "the decoder fell far behind, or the plant or a reference loop was lost"
        _log.warning(f"{slow:,} of {runs:,} runs needed {_ENGINE}, because {cause}")


def score_chunk(chunk: Chunk) -> Scores:
    blueprint = resolve(chunk.scenario)
    if chunk.kernel:
        from treeloop.simulation.kernel.runs import score_runs

        return score_runs(blueprint, chunk)
    return Scores.join(
        [score_run(blueprint, run, chunk.runs_per_code, chunk.watch) for run in chunk.runs]
    )


def _on_a_worker(index: int, chunk: Chunk, kernel_code: bytes) -> tuple[int, Scores]:
    if chunk.kernel:
        from treeloop.simulation.kernel import machine_code

        machine_code.adopt(kernel_code)
    return index, score_chunk(chunk)


def score_chunks(
    chunks: Sequence[Chunk], workers: int | None = None, scheduler: str | None = None
) -> Iterator[tuple[int, Scores]]:
    """Yield each chunk's index and scores, in the order in which they finish."""
    if workers is not None and not 0 < workers <= 1024:
        raise InputError(f"{option('workers')}: must be from 1 to 1024")
    if scheduler:
        yield from map_on_cluster(score_chunk, chunks, scheduler)
    elif workers == 1 or len(chunks) <= 1:
        yield from enumerate(map(score_chunk, chunks))
    else:
        yield from _on_cores(chunks, workers)


def _on_cores(chunks: Sequence[Chunk], workers: int | None) -> Iterator[tuple[int, Scores]]:
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed

    kernel_code = b""
    if any(chunk.kernel for chunk in chunks):  # compiled once, and not in each worker
        from treeloop.simulation.kernel import machine_code

        kernel_code = machine_code.obtain()
    try:
        pool = Parallel(workers or -1, return_as="generator_unordered", batch_size=1)
        yield from pool(delayed(_on_a_worker)(*item, kernel_code) for item in enumerate(chunks))
    except BrokenExecutor:
        raise RunError("a worker process died, perhaps for lack of memory") from None


def _unfilled(study: Sequence[Chunk]) -> Scores:
    runs = sum(len(chunk.runs) for chunk in study)
    return Scores(np.empty((runs, columns_for(study[0].scenario))), np.zeros(1, np.int64))


class Tallies:
    """The scores of several studies, filled in as their chunks finish."""

    def __init__(self, studies: Sequence[Sequence[Chunk]], progress: Progress | None) -> None:
        self.chunks = [chunk for study in studies for chunk in study]
        self._owners = [number for number, study in enumerate(studies) for _ in study]
        self._starts = [study[0].runs[0] for study in studies]
        self.scores = list(map(_unfilled, studies))
        self._progress, self._done = progress, 0

    def add(self, index: int, scores: Scores) -> None:
        runs, owner = self.chunks[index].runs, self._owners[index]
        before, first = self.scores[owner], runs[0] - self._starts[owner]
        before.table[first : first + len(runs)] = scores.table
        counts = add_counts(before.lag_counts, scores.lag_counts)
        handed_over, paths = before.handed_over + scores.handed_over, before.paths | scores.paths
        self.scores[owner] = Scores(before.table, counts, handed_over, paths)
        self._done += len(runs)

    def report(self) -> None:
        if self._progress:
            earlier = sum(self._starts)
            self._progress(earlier + self._done, earlier + sum(map(len, self.scores)))


def score_studies(
    studies: Sequence[Sequence[Chunk]], workers: int | None = None, progress: Progress | None = None
) -> list[Scores]:
    """Run several lists of chunks together, and return the scores of each."""
    tallies = Tallies(studies, progress)
    for index, scores in score_chunks(tallies.chunks, workers):
        tallies.add(index, scores)
        tallies.report()
    return tallies.scores
