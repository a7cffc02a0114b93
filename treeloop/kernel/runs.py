"""Feeds the kernel with the very draws that the three machines would make."""

from itertools import groupby
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from channel.models import build_model
from channel.transit import Transit
from common.arrays import Floats, Integers, unpack_rows
from common.coding.tree_code import ToeplitzCode
from common.planning.blueprint import Blueprint, code_seed
from common.plant import disturbances
from common.scenario.schema import LinkSettings
from common.streams import Uniforms, run_seed
from controller.filters.kalman import CLEAR_ODDS, Kalman
from treeloop.engine import score_run
from treeloop.kernel import loop as kernel
from treeloop.kernel.coding import TABLE_BITS, WORD_BITS
from treeloop.kernel.setting import Loop
from treeloop.records import audit
from treeloop.records.reference import perfect_gains
from treeloop.records.scores import FIGURES, Scores, add_counts

_MOST_DRAWS_PER_RUN = 2**24
_DRAWS_PER_CALL = 2**18
_MOST_BITS_PER_OUTPUT = 20  # so that a bin's index fits a machine word at any state
_SPARE_BLOCKS = 6


def supports(blueprint: Blueprint) -> bool:
    scenario = blueprint.scenario
    plain_link = all(
        getattr(scenario.channel, name) == field.default
        for name, field in LinkSettings.model_fields.items()
    )
    custom = any(part.class_name for part in scenario.parts)
    return (
        False
        and blueprint.is_tree
        and not blueprint.flips
        and blueprint.estimator in ("hypercuboid", "kalman")
        and plain_link
        and not (custom or scenario.changes or scenario.clock.late or scenario.plant.input_limit)
        and max(blueprint.k, blueprint.n - blueprint.k) <= WORD_BITS
        and max(blueprint.lattice.bits) <= _MOST_BITS_PER_OUTPUT
        and scenario.steps * (blueprint.n + blueprint.model.states) <= _MOST_DRAWS_PER_RUN
    )


def _loop(blueprint: Blueprint) -> Loop:
    model, box, filter_ = blueprint.model, blueprint.box, Kalman(blueprint)
    kalman = blueprint.estimator == "kalman"
    corrections = [filter_.correction(filter_.initial().matrix)]
    while kalman and len(corrections) < blueprint.scenario.steps:
        following = filter_.correction(filter_.spread(corrections[-1].covariance))
        if following is corrections[-1]:
            break
        corrections.append(following)
    sizes = [box.kept @ box.initial + box.measured @ filter_.reach]
    while len(sizes) < blueprint.scenario.steps:
        sizes.append(box.kept @ (box.moved @ sizes[-1] + box.noise) + box.measured @ filter_.reach)
        if np.allclose(sizes[-1], sizes[-2], rtol=1e-14, atol=0):
            break
    loop = Loop(
        A=model.A,
        B=model.B,
        C=model.C,
        K=blueprint.gain,
        x0=model.x0,
        state_limit=blueprint.state_limit,
        sent=np.array(blueprint.form.outputs),
        bits=np.array(blueprint.lattice.bits),
        widths=np.array(blueprint.lattice.bin_width),
        box_gain=filter_.box_gain,
        T=blueprint.form.T,
        chained=blueprint.form.chained,
        box_initial=box.initial,
        box_sizes=np.array(sizes),
        box_moved=box.moved,
        box_noise=box.noise,
        kalman=kalman,
        guarded=filter_.guarded,
        gains=np.array([each.gain for each in corrections]),
        covariances=np.array([each.covariance for each in corrections]),
        initial_covariance=filter_.initial().matrix,
        process_covariance=model.process_covariance,
        variance=filter_.variance,
        clear_odds=CLEAR_ODDS,
        perfect_K=blueprint.lqr_gain,
        perfect_gains=perfect_gains(model),
        n=blueprint.n,
        k=blueprint.k,
        max_lag=blueprint.max_lag,
        max_memory=blueprint.max_memory,
        rounding=audit.ROUNDING,
        slack=audit.SLACK,
    )
    # One memory layout, and so one compiled version.
    arrays = {
        name: value for name, value in loop._asdict().items() if isinstance(value, np.ndarray)
    }
    return loop._replace(**{name: np.array(value, order="C") for name, value in arrays.items()})  # type: ignore[arg-type]


def _blocks(code: ToeplitzCode, steps: int) -> tuple[Integers, Integers]:
    """The rows of each P_τ as words, and its products with every group of a symbol's bits."""
    bits = code.parity_rows(steps).reshape(-1, steps, code.k).transpose(1, 0, 2).astype(np.int64)
    rows, columns = bits @ (1 << np.arange(code.k)), (1 << np.arange(code.n - code.k)) @ bits
    tables = np.zeros((-(-code.k // TABLE_BITS), steps, 1 << TABLE_BITS), np.int64)
    for j in range(code.k):
        table, count = tables[j // TABLE_BITS], 1 << j % TABLE_BITS
        table[:, count : 2 * count] = table[:, :count] ^ columns[:, j : j + 1]
    return np.ascontiguousarray(rows), tables


class _Draws:
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, self._steps = blueprint, blueprint.scenario.steps
        self._uniforms = Uniforms()
        self._packets = -(-blueprint.n // blueprint.channel.packet_bits)
        self._fixed_acks = self._ack_due(0)

    def of(self, runs: range) -> tuple[Floats, Floats, Floats, Integers, Integers]:
        model, uniforms, steps = self._blueprint.model, self._uniforms, self._steps
        seeds = [run_seed(self._blueprint.seed, run) for run in runs]
        feedback = self._blueprint.scenario.feedback
        random_acks = feedback.loss or feedback.jitter or feedback.reorder
        return (
            np.array([disturbances.initial_state(model, uniforms, seed) for seed in seeds]),
            *disturbances.noise_of_runs(model, uniforms, seeds, 0, steps),
            self._arrived(np.array([self._lost(*each) for each in zip(runs, seeds, strict=True)])),
            np.array([self._ack_due(seed) if random_acks else self._fixed_acks for seed in seeds]),
        )

    def _arrived(self, lost: NDArray[np.bool_]) -> Integers:
        """From packets to a mask of the source bits and one of the parity bits."""
        n, k = self._blueprint.n, self._blueprint.k
        if self._packets < n:
            lost = lost[:, :, np.arange(n) // self._blueprint.channel.packet_bits]
        masks = np.zeros((*lost.shape[:2], 2), np.int64)
        for part, columns in enumerate((range(k), range(k, n))):
            for first in range(columns.start, columns.stop, 24):  # exact in single precision
                bits = ~lost[:, :, first : min(first + 24, columns.stop)]
                values = bits @ 2 ** np.arange(bits.shape[2], dtype=np.float32)
                masks[:, :, part] |= values.astype(np.int64) << first - columns.start
        return masks

    def _lost(self, run: int, seed: int) -> NDArray[np.bool_]:
        blueprint = self._blueprint
        if blueprint.scenario.channel.kind in ("bec", "packet", "perfect"):
            draws = self._uniforms.draw(seed, "channel", 0, self._steps, self._packets)
            return draws < blueprint.channel.p
        model = build_model(blueprint.for_run(run).forward, seed)
        masks = [model.damage(step, 0, None)[0] for step in range(self._steps)]
        return unpack_rows(masks, blueprint.n)[:, :: blueprint.channel.packet_bits].astype(bool)

    def _ack_due(self, seed: int) -> Integers:
        feedback = self._blueprint.scenario.feedback
        transit, due = Transit(feedback, seed, "feedback", feedback.loss), np.full(self._steps, -1)
        for step in (
            range(feedback.period - 1, self._steps, feedback.period) if feedback.period else ()
        ):
            if arrivals := transit.arrivals(step):
                due[step] = max(step + 1, min(arrivals))
        return due


def score_runs(blueprint: Blueprint, runs: range, runs_per_code: int) -> Scores:
    scenario, started_s = blueprint.scenario, perf_counter()
    loop, draws, feedback = _loop(blueprint), _Draws(blueprint), scenario.feedback
    usual_blocks = (
        feedback.period + feedback.delay + _SPARE_BLOCKS if feedback.period else scenario.steps
    )
    most_blocks = min(scenario.steps, blueprint.max_memory)
    call_runs = max(1, _DRAWS_PER_CALL // (scenario.steps * blueprint.n))
    parts = []
    for first in range(runs.start, runs.stop, call_runs):
        span = range(first, min(first + call_runs, runs.stop))
        drawn = draws.of(span)
        out, lags = np.empty((len(span), 7)), np.empty((len(span), scenario.steps), np.int64)
        for _, group in groupby(span, lambda run: run // runs_per_code):
            pending = np.fromiter(group, np.int64) - first
            seed = code_seed(scenario, first + int(pending[0]), runs_per_code)
            code, blocks = blueprint.code(seed), min(usual_blocks, most_blocks)
            while len(pending):
                chosen: list[Any] = [each[pending] for each in drawn]
                out[pending], lags[pending] = kernel.run_loops(
                    loop, *_blocks(code, blocks), *chosen
                )
                pending = pending[out[pending, kernel.STATUS] == kernel.NEEDS_BLOCKS]
                blocks = min(2 * blocks, most_blocks)
        parts.append(_scores(blueprint, span, runs_per_code, out, lags, drawn[3]))
    scores = Scores.join(parts)
    scores["elapsed_s"][:] = (perf_counter() - started_s) / len(runs)
    scores["decode_s"][:] = 0.0  # not measured apart from the rest
    return scores


def _scores(
    blueprint: Blueprint,
    runs: range,
    runs_per_code: int,
    out: Floats,
    lags: Integers,
    arrived: Integers,
) -> Scores:
    left = out[:, kernel.STATUS] == kernel.NEEDS_ENGINE
    lags[left] = -1
    scores = Scores(np.zeros((len(runs), len(FIGURES))), np.bincount(lags[lags >= 0], minlength=1))
    for name, values in {
        "steps": out[:, kernel.STEPS],
        "diverged": out[:, kernel.STATUS] == kernel.DIVERGED,
        "cost": out[:, kernel.COST],
        "perfect_link_cost": out[:, kernel.PERFECT],
        "peak": out[:, kernel.PEAK],
        "max_lag": lags.max(axis=1, initial=0),
        "max_encoder_memory": out[:, kernel.MEMORY],
        "containment_violations": out[:, kernel.OUTSIDE],
        "containment_checked": out[:, kernel.STEPS] * blueprint.unambiguous,
        "damaged_bits": ((blueprint.n - np.bitwise_count(arrived).sum(axis=2)) * (lags >= 0)).sum(
            axis=1
        ),
    }.items():
        scores[name][:] = values
    for index in np.flatnonzero(left):
        slow = score_run(blueprint, runs[index], runs_per_code)
        scores.table[index] = slow.table[0]
        scores = Scores(scores.table, add_counts(scores.lag_counts, slow.lag_counts))
    return scores
