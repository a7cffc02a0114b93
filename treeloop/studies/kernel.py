"""The closed loop, compiled: encoder, erasure decoder, hypercuboid or Kalman filter, and plant.

It repeats the readable engine for the scenarios that `fast.supports`, and a test holds the two
equal on the same draws. For that it rounds as the engine does: see `common.arrays.times`. The
decoder's unknowns live in a ring of `WORDS` machine words.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from common.arrays import Floats, Integers

WORDS = 4
WORD_BITS = 62
# How a run ends. The last two ask the caller to run it again: with more of the code, or elsewhere.
COMPLETED, DIVERGED, NEEDS_BLOCKS, NEEDS_ENGINE = range(4)
STATUS, STEPS, COST, PERFECT, PEAK, MEMORY, OUTSIDE, DAMAGED = range(8)

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, **options: Any) -> F:
    try:
        result: F = numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # nowhere to cache, as in a read-only installation
        result = numba.njit(error_model="numpy", **options)(function)
    return result


def inlined(function: F) -> F:
    return compiled(function, inline="always")


class Loop(NamedTuple):
    """What stays the same from run to run."""

    A: Floats
    B: Floats
    C: Floats
    K: Floats
    x0: Floats
    state_limit: Floats
    sent: Integers  # the outputs, their bits and their bin widths
    bits: Integers
    widths: Floats
    box_gain: Floats
    T: Floats
    chained: int
    box_initial: Floats
    box_kept: Floats
    box_measured: Floats
    box_moved: Floats
    box_noise: Floats
    kalman: bool
    guarded: bool
    gains: Floats  # by step, and the covariance after each
    covariances: Floats
    initial_covariance: Floats
    process_covariance: Floats
    variance: Floats
    clear_odds: float
    perfect_K: Floats
    perfect_gains: Floats
    n: int
    k: int
    packet_bits: int
    max_lag: int
    max_memory: int
    rounding: float
    slack: float


@inlined
def _parity(word: int) -> int:
    for shift in (32, 16, 8, 4):
        word ^= word >> shift
    return 0x6996 >> (word & 15) & 1


@inlined
def _row_times(matrix: Floats, row: int, vector: Floats) -> float:
    total = 0.0
    for j in range(len(vector)):
        total += matrix[row, j] * vector[j]
    return total


@inlined
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def _move(A: Floats, vector: Floats, push: Floats, scratch: Floats) -> None:
    """vector ← A · vector + push"""
    for i in range(len(vector)):
        scratch[i] = _row_times(A, i, vector) + push[i]
    for i in range(len(vector)):
        vector[i] = scratch[i]


@inlined
def _nearest(index: int, predicted: float, bits: int, width: float) -> float:
    bins = 1 << bits
    lowest = math.floor(predicted / width + 0.5 - bins / 2)
    return (lowest + ((index - lowest) & (bins - 1)) + 0.5) * width


@compiled
def _eliminate(
    rows: Integers, pivots: Integers, count: int, known: Integers, values: Integers
) -> int:
    """Add the equation in rows[count], whose last word is its parity. Gives the new count."""
    for w in range(WORDS):
        rows[count, WORDS] ^= _parity(rows[count, w] & values[w])
        rows[count, w] &= ~known[w]
    for r in range(count):
        if rows[count, pivots[r, 0]] & pivots[r, 1]:
            for w in range(WORDS + 1):
                rows[count, w] ^= rows[r, w]
    word = 0
    while word < WORDS and rows[count, word] == 0:
        word += 1
    if word == WORDS:
        return count
    bit = rows[count, word] & -rows[count, word]
    pivots[count, 0], pivots[count, 1] = word, bit
    for r in range(count):
        if rows[r, word] & bit:
            for w in range(WORDS + 1):
                rows[r, w] ^= rows[count, w]
    kept = 0
    for r in range(count + 1):
        word, bit, others = pivots[r, 0], pivots[r, 1], 0
        for w in range(WORDS):
            others |= rows[r, w] ^ (bit if w == word else 0)
        if others:
            for w in range(WORDS + 1):
                rows[kept, w] = rows[r, w]
            pivots[kept, 0], pivots[kept, 1] = word, bit
            kept += 1
        else:
            known[word] |= bit
            values[word] |= bit * rows[r, WORDS]
    return kept


@inlined
def _encode(columns: Integers, symbols: Integers, first: int, last: int, now: int) -> int:
    """What the symbols of steps `first` to `last` add to the parity of step `now`."""
    parity = 0
    for step in range(first, last + 1):
        symbol = symbols[step]
        for j in range(columns.shape[1]):
            parity ^= columns[now - step, j] & -(symbol >> j & 1)
    return parity


@compiled
def _look_ahead(loop: Loop, mean: Floats, P: Floats, symbol: int) -> None:
    """The Kalman filter's use of a step beyond an undecoded one, if its bin is clear."""
    m, shift = len(mean), 0
    y, pull = np.empty(len(loop.sent)), np.empty(m)
    for i, output in enumerate(loop.sent):
        predicted, variance = _row_times(loop.C, output, mean), loop.variance[i]
        for j in range(m):
            variance += loop.C[output, j] * _row_times(P, j, loop.C[output])
        y[i] = _nearest(symbol >> shift, predicted, loop.bits[i], loop.widths[i])
        span, shift = loop.widths[i] * (1 << loop.bits[i]), shift + loop.bits[i]
        if span * (span - 2 * abs(y[i] - predicted)) < 2 * loop.clear_odds * variance:
            return
    for i, output in enumerate(loop.sent):  # independent noises can be taken one at a time
        for j in range(m):
            pull[j] = _row_times(P, j, loop.C[output])
        variance = loop.variance[i] + _row_times(loop.C, output, pull)
        innovation = y[i] - _row_times(loop.C, output, mean)
        for j in range(m):
            mean[j] += pull[j] * innovation / variance
            for other in range(m):
                P[j, other] -= pull[j] * pull[other] / variance


@compiled
def _spread(A: Floats, P: Floats, Q: Floats) -> None:
    m, half = len(A), np.empty_like(P)
    for i in range(m):
        for j in range(m):
            half[i, j] = _row_times(A, i, P[j])
    for i in range(m):
        for j in range(m):
            P[i, j] = _row_times(A, j, half[i]) + Q[i, j]


@compiled
def _perfect_cost(loop: Loop, start: Floats, w: Floats, v: Floats) -> float:
    A, B, C, K, gains = loop.A, loop.B, loop.C, loop.perfect_K, loop.perfect_gains
    m, total = len(start), 0.0
    x, estimate, push, scratch = start.copy(), loop.x0.copy(), np.empty(m), np.empty(m)
    u, innovation = np.empty(len(K)), np.empty(len(C))
    for t in range(len(w)):
        for i in range(len(C)):
            innovation[i] = _row_times(C, i, x) - _row_times(C, i, estimate) + v[t, i]
        settled = min(t, len(gains) - 1)
        for i in range(m):
            total += x[i] ** 2
            for j in range(len(C)):
                estimate[i] += gains[settled, i, j] * innovation[j]
        for i in range(len(u)):
            u[i] = -_row_times(K, i, estimate)
            total += u[i] ** 2
        for i in range(m):
            push[i] = _row_times(B, i, u)
        _move(A, estimate, push, scratch)
        _move(A, x, push, scratch)
        for i in range(m):
            x[i] += w[t, i]
    return total / (2 * len(w))


@compiled
def run_loop(
    loop: Loop,
    parity_rows: Integers,
    columns: Integers,
    start: Floats,
    w: Floats,
    v: Floats,
    lost: NDArray[np.bool_],
    ack_due: Integers,
    out: Floats,
    lags: Integers,
) -> None:
    """One run. `parity_rows[τ, i]` is row i of P_τ, and `columns[τ, j]` its column j.

    `lost` is by step and packet, and `ack_due[t]` is when the ACK of step t acts, or −1.
    """
    A, B, C, K, T = loop.A, loop.B, loop.C, loop.K, loop.T
    sent, bits, widths, gains, box_gain = (
        loop.sent,
        loop.bits,
        loop.widths,
        loop.gains,
        loop.box_gain,
    )
    box_kept, box_moved, box_noise = loop.box_kept, loop.box_moved, loop.box_noise
    box_measured, state_limit = loop.box_measured, loop.state_limit
    n, k, m, steps = loop.n, loop.k, len(start), len(w)
    full, per_word = (1 << k) - 1, WORD_BITS // k
    slots = WORDS * per_word
    packet_of = np.arange(n) // loop.packet_bits
    word_of, shift_of = np.arange(slots) // per_word, np.arange(slots) % per_word * k
    rows = np.empty((WORDS * WORD_BITS + 1, WORDS + 1), np.int64)
    pivots = np.empty((WORDS * WORD_BITS + 1, 2), np.int64)
    known, values = np.zeros(WORDS, np.int64), np.zeros(WORDS, np.int64)
    source, decoded = np.empty(steps, np.int64), np.empty(steps, np.int64)
    truncate_to, pushes = np.zeros(steps, np.int64), np.empty((steps, m))
    # The belief after the decoded prefix, and a copy of it that is carried on to the present.
    mean, centre, size = loop.x0.copy(), loop.x0.copy(), loop.box_initial.copy()
    mean_now, centre_now, size_now = mean.copy(), centre.copy(), size.copy()
    x, u, push, scratch = start.copy(), np.empty(len(K)), np.empty(m), np.empty(m + 1)
    box_error, mean_error = np.empty(len(sent)), np.empty(len(sent))
    prefix = base = count = 0
    out[:] = 0.0
    for t in range(steps):
        for i in range(m):
            if not abs(x[i]) <= state_limit[i]:
                out[STATUS] = DIVERGED
        if out[STATUS] == DIVERGED:
            break

        # Observer
        symbol = shift = 0
        for i in range(len(sent)):
            y = _row_times(C, sent[i], x) + v[t, sent[i]]
            symbol |= (math.floor(y / widths[i]) & ((1 << bits[i]) - 1)) << shift
            shift += bits[i]
        source[t], base = symbol, max(base, truncate_to[t])
        if t - prefix >= min(slots, loop.max_lag) or t - base >= loop.max_memory:
            out[STATUS] = NEEDS_ENGINE
            return
        if t - base >= len(columns):
            out[STATUS] = NEEDS_BLOCKS
            return
        parity = _encode(columns, source, base, t, t)

        # Channel and decoder
        arrived = 0
        for i in range(n):
            if lost[t, packet_of[i]]:
                out[DAMAGED] += 1
            elif i < k:
                arrived |= 1 << i
        word, shift = word_of[t % slots], shift_of[t % slots]
        known[word] = known[word] & ~(full << shift) | arrived << shift
        values[word] = values[word] & ~(full << shift) | (symbol & arrived) << shift
        if arrived != full or prefix < t:
            parity ^= _encode(columns, decoded, base, prefix - 1, t)
            oldest = prefix % slots
            for i in range(n - k):
                if lost[t, packet_of[k + i]]:
                    continue
                for j in range(WORDS):
                    rows[count, j] = 0
                rows[count, WORDS], slot, unknown = parity >> i & 1, oldest, 0
                for step in range(prefix, t + 1):
                    rows[count, word_of[slot]] |= parity_rows[t - step, i] << shift_of[slot]
                    unknown |= ~known[word_of[slot]] >> shift_of[slot] & full
                    slot = slot + 1 if slot + 1 < slots else 0
                if not unknown:
                    break
                count = _eliminate(rows, pivots, count, known, values)

        # Estimator: the checkpoint takes each step that completes the prefix
        while (
            prefix <= t
            and known[word_of[prefix % slots]] >> shift_of[prefix % slots] & full == full
        ):
            decoded[prefix] = values[word_of[prefix % slots]] >> shift_of[prefix % slots] & full
            if prefix:
                for i in range(m):
                    push[i] = pushes[prefix - 1, i]
                _move(A, centre, push, scratch)
                _move(A, mean, push, scratch)
                _move(box_moved, size, box_noise, scratch)
            shift = 0
            for i in range(len(sent)):
                by_box, by_mean = _row_times(C, sent[i], centre), _row_times(C, sent[i], mean)
                placing = by_box if loop.guarded else by_mean
                y = _nearest(decoded[prefix] >> shift, placing, bits[i], widths[i])
                box_error[i], mean_error[i], shift = y - by_box, y - by_mean, shift + bits[i]
            settled = min(prefix, len(gains) - 1)
            for i in range(m):
                centre[i] += _row_times(box_gain, i, box_error)
                mean[i] += _row_times(gains[settled], i, mean_error)
            _move(box_kept, size, box_measured, scratch)
            prefix += 1
        _copy(mean, mean_now)
        _copy(centre, centre_now)
        _copy(size, size_now)
        if prefix <= t:
            P = loop.initial_covariance.copy()
            if prefix:
                P = loop.covariances[min(prefix - 1, len(gains) - 1)].copy()
            for step in range(prefix, t + 1):
                if step:
                    _move(A, centre_now, pushes[step - 1], scratch)
                    _move(A, mean_now, pushes[step - 1], scratch)
                    _move(box_moved, size_now, box_noise, scratch)
                if step and loop.kalman and prefix < t:
                    _spread(A, P, loop.process_covariance)
                word, shift = word_of[step % slots], shift_of[step % slots]
                if loop.kalman and known[word] >> shift & full == full:
                    _look_ahead(loop, mean_now, P, values[word] >> shift & full)
        if not loop.kalman:
            _copy(centre_now, mean_now)

        # The record
        lags[t] = t + 1 - prefix
        out[MEMORY] = max(out[MEMORY], t + 1 - base)
        if loop.guarded:
            largest, ball, outside = 0.0, 0.0, False
            for i in range(len(size_now)):
                largest = max(largest, size_now[i])
            for i in range(m):
                z = noise = 0.0
                for j in range(m):
                    z += T[i, j] * (x[j] - centre_now[j])
                    noise += abs(T[i, j]) * (abs(x[j]) + abs(centre_now[j]))
                z = max(abs(z) - loop.rounding * noise, 0.0)
                if i < loop.chained:
                    outside |= z > size_now[i] + loop.slack * largest
                else:
                    ball += z * z
            out[OUTSIDE] += outside or math.sqrt(ball) > size_now[-1] + loop.slack * largest

        # Control law, feedback and plant
        for i in range(len(u)):
            u[i] = -_row_times(K, i, mean_now)
            out[COST] += u[i] ** 2 / 2
        if 0 <= ack_due[t] < steps:
            truncate_to[ack_due[t]] = max(truncate_to[ack_due[t]], prefix)
        for i in range(m):
            out[COST] += x[i] ** 2 / 2
            out[PEAK] = max(out[PEAK], abs(x[i]))
            push[i] = pushes[t, i] = _row_times(B, i, u)
        _move(A, x, push, scratch)
        for i in range(m):
            x[i] += w[t, i]
        out[STEPS] = t + 1
    out[COST] = math.inf if out[STATUS] == DIVERGED else out[COST] / steps
    out[PERFECT] = _perfect_cost(loop, start, w, v)


@compiled
def run_loops(
    loop: Loop,
    parity_rows: Integers,
    columns: Integers,
    starts: Floats,
    w: Floats,
    v: Floats,
    lost: NDArray[np.bool_],
    ack_due: Integers,
) -> tuple[Floats, Integers]:
    """Several runs with one code. Gives their figures, and their lags by step."""
    out, lags = np.empty((len(w), 8)), np.full((len(w), w.shape[1]), -1)
    for r in range(len(w)):
        run_loop(
            loop, parity_rows, columns, starts[r], w[r], v[r], lost[r], ack_due[r], out[r], lags[r]
        )
    return out, lags
