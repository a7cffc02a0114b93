"""One function for the whole loop: a call from compiled code costs as much as a small matrix."""

import math

import numpy as np

from common.arrays import Floats, Integers
from treeloop.kernel.arithmetic import compiled, copy, move, row_times
from treeloop.kernel.coding import WORD_BITS, WORDS, eliminate, encode
from treeloop.kernel.filters import look_ahead, nearest, perfect_cost, spread
from treeloop.kernel.setting import Loop

# How a run ends. The last two ask the caller to run it again: with more of the code, or elsewhere.
COMPLETED, DIVERGED, NEEDS_BLOCKS, NEEDS_ENGINE = range(4)
STATUS, STEPS, COST, PERFECT, PEAK, MEMORY, OUTSIDE = range(7)


@compiled
def run_loops(
    loop: Loop,
    parity_rows: Integers,
    tables: Integers,
    starts: Floats,
    w: Floats,
    v: Floats,
    arrived: Integers,
    ack_due: Integers,
) -> tuple[Floats, Integers]:
    """Several runs with one code. Gives their figures, and their lags by step.

    `parity_rows[τ, i]` is row i of P_τ. By run and step, `arrived` holds a mask of the source bits
    and one of the parity bits, and `ack_due` the step at which that step's ACK acts, or −1.
    """
    A, B, C, K, T, gains = loop.A, loop.B, loop.C, loop.K, loop.T, loop.gains
    sent, bits, widths, state_limit = loop.sent, loop.bits, loop.widths, loop.state_limit
    box_gain, box_sizes, kalman = loop.box_gain, loop.box_sizes, loop.kalman
    n, k, (runs, steps, m) = loop.n, loop.k, w.shape
    full, per_word = (1 << k) - 1, WORD_BITS // k
    most_lag = min(WORDS * per_word, loop.max_lag)
    word_of, shift_of = np.arange(steps) // per_word % WORDS, np.arange(steps) % per_word * k
    rows = np.empty((WORDS * WORD_BITS + 1, WORDS + 1), np.int64)
    pivots = np.empty((WORDS * WORD_BITS + 1, 2), np.int64)
    known, values = np.zeros(WORDS, np.int64), np.zeros(WORDS, np.int64)
    source, decoded = np.empty(steps, np.int64), np.empty(steps, np.int64)
    truncate_to, pushes = np.empty(steps, np.int64), np.empty((steps, m))
    # The belief after the decoded prefix, and a copy of it that is carried on to the present.
    mean, centre, mean_now, centre_now = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    x, u, push, scratch = np.empty(m), np.empty(len(K)), np.empty(m), np.empty(m + 1)
    box_error, mean_error = np.empty(len(sent)), np.empty(len(sent))
    size = loop.box_initial.copy()
    out, lags = np.zeros((runs, 7)), np.full((runs, steps), -1)
    for run in range(runs):
        copy(starts[run], x)
        copy(loop.x0, mean)
        copy(loop.x0, centre)
        truncate_to[:] = 0
        status = COMPLETED
        prefix = base = count = memory = violations = 0
        cost = peak = 0.0
        for t in range(steps):
            base = max(base, truncate_to[t])
            if t - base >= len(parity_rows):
                status = NEEDS_BLOCKS
            if t - prefix >= most_lag or t - base >= loop.max_memory:
                status = NEEDS_ENGINE
            for i in range(m):
                if not abs(x[i]) <= state_limit[i]:
                    status = DIVERGED
            if status != COMPLETED:
                break

            # Observer
            symbol = shift = 0
            for i in range(len(sent)):
                y = row_times(C, sent[i], x) + v[run, t, sent[i]]
                symbol |= (math.floor(y / widths[i]) & ((1 << bits[i]) - 1)) << shift
                shift += bits[i]
            source[t] = symbol
            parity = encode(tables, source, base, t, t)

            # Channel and decoder
            word, shift, got = word_of[t], shift_of[t], arrived[run, t, 0]
            known[word] = known[word] & ~(full << shift) | got << shift
            values[word] = values[word] & ~(full << shift) | (symbol & got) << shift
            if got != full or prefix < t:
                parity ^= encode(tables, decoded, base, prefix - 1, t)
                for i in range(n - k):
                    if not arrived[run, t, 1] >> i & 1:
                        continue
                    for j in range(WORDS):
                        rows[count, j] = 0
                    rows[count, WORDS], unknown = parity >> i & 1, 0
                    for step in range(prefix, t + 1):
                        rows[count, word_of[step]] |= parity_rows[t - step, i] << shift_of[step]
                        unknown |= ~known[word_of[step]] >> shift_of[step] & full
                    if not unknown:
                        break
                    count = eliminate(rows, pivots, count, known, values)

            # Estimator: the checkpoint takes each step that completes the prefix
            while prefix <= t and known[word_of[prefix]] >> shift_of[prefix] & full == full:
                decoded[prefix] = values[word_of[prefix]] >> shift_of[prefix] & full
                if prefix:
                    for i in range(m):
                        push[i] = pushes[prefix - 1, i]
                    move(A, centre, push, scratch)
                    if kalman:
                        move(A, mean, push, scratch)
                shift = 0
                for i in range(len(sent)):
                    by_box, by_mean = row_times(C, sent[i], centre), row_times(C, sent[i], mean)
                    placing = by_box if loop.guarded else by_mean
                    y = nearest(decoded[prefix] >> shift, placing, bits[i], widths[i])
                    box_error[i], mean_error[i], shift = y - by_box, y - by_mean, shift + bits[i]
                for i in range(m):
                    centre[i] += row_times(box_gain, i, box_error)
                if kalman:
                    gain = gains[min(prefix, len(gains) - 1)]
                    for i in range(m):
                        mean[i] += row_times(gain, i, mean_error)
                prefix += 1
            for i in range(m):
                mean_now[i], centre_now[i] = mean[i], centre[i]
            for i in range(len(size)):
                size[i] = box_sizes[min(prefix, len(box_sizes)) - 1, i]
            if prefix <= t:
                if not prefix:
                    copy(loop.box_initial, size)
                P = loop.covariances[min(prefix, len(gains)) - 1]
                P = (P if prefix else loop.initial_covariance).copy()
                for step in range(prefix, t + 1):
                    if step:
                        move(A, centre_now, pushes[step - 1], scratch)
                        move(A, mean_now, pushes[step - 1], scratch)
                        move(loop.box_moved, size, loop.box_noise, scratch)
                    if step and kalman and prefix < t:
                        spread(A, P, loop.process_covariance)
                    if kalman and known[word_of[step]] >> shift_of[step] & full == full:
                        look_ahead(
                            loop, mean_now, P, values[word_of[step]] >> shift_of[step] & full
                        )

            # The record
            lags[run, t], memory = t + 1 - prefix, max(memory, t + 1 - base)
            largest, ball, outside = 0.0, 0.0, False
            for i in range(len(size)):
                largest = max(largest, size[i])
            for i in range(m):
                z = noise = 0.0
                for j in range(m):
                    z += T[i, j] * (x[j] - centre_now[j])
                    noise += abs(T[i, j]) * (abs(x[j]) + abs(centre_now[j]))
                z = max(abs(z) - loop.rounding * noise, 0.0)
                if i < loop.chained:
                    outside |= z > size[i] + loop.slack * largest
                else:
                    ball += z * z
            outside |= math.sqrt(ball) > size[loop.chained] + loop.slack * largest
            violations += outside and loop.guarded

            # Control law, feedback and plant
            if not kalman:
                copy(centre_now, mean_now)
            for i in range(len(u)):
                u[i] = -row_times(K, i, mean_now)
                cost += u[i] ** 2
            due = ack_due[run, t]
            if 0 <= due < steps:
                truncate_to[due] = max(truncate_to[due], prefix)
            for i in range(m):
                cost, peak = cost + x[i] ** 2, max(peak, abs(x[i]))
                push[i] = pushes[t, i] = row_times(B, i, u)
            move(A, x, push, scratch)
            for i in range(m):
                x[i] += w[run, t, i]
            out[run, STEPS] = t + 1
        out[run, STATUS], out[run, PEAK], out[run, MEMORY] = status, peak, memory
        out[run, COST] = math.inf if status == DIVERGED else cost / (2 * steps)
        out[run, OUTSIDE], out[run, PERFECT] = (
            violations,
            perfect_cost(loop, starts[run], w[run], v[run]),
        )
    return out, lags
