"""Placing a bin, the Kalman filter beyond the decoded prefix, and the perfect link."""

import math

import numpy as np

from common.arrays import Floats
from treeloop.kernel.arithmetic import compiled, inlined, move, row_times
from treeloop.kernel.setting import Loop


@inlined
def nearest(index: int, predicted: float, bits: int, width: float) -> float:
    bins = 1 << bits
    lowest = math.floor(predicted / width + 0.5 - bins / 2)
    return (lowest + ((index - lowest) & (bins - 1)) + 0.5) * width


@compiled
def look_ahead(loop: Loop, mean: Floats, P: Floats, symbol: int) -> None:
    """The Kalman filter's use of a step beyond an undecoded one, if its bin is clear."""
    m, shift = len(mean), 0
    y, pull = np.empty(len(loop.sent)), np.empty(m)
    for i, output in enumerate(loop.sent):
        predicted, variance = row_times(loop.C, output, mean), loop.variance[i]
        for j in range(m):
            variance += loop.C[output, j] * row_times(P, j, loop.C[output])
        y[i] = nearest(symbol >> shift, predicted, loop.bits[i], loop.widths[i])
        span, shift = loop.widths[i] * (1 << loop.bits[i]), shift + loop.bits[i]
        if span * (span - 2 * abs(y[i] - predicted)) < 2 * loop.clear_odds * variance:
            return
    for i, output in enumerate(loop.sent):  # independent noises can be taken one at a time
        for j in range(m):
            pull[j] = row_times(P, j, loop.C[output])
        variance = loop.variance[i] + row_times(loop.C, output, pull)
        innovation = y[i] - row_times(loop.C, output, mean)
        for j in range(m):
            mean[j] += pull[j] * innovation / variance
            for other in range(m):
                P[j, other] -= pull[j] * pull[other] / variance


@compiled
def spread(A: Floats, P: Floats, Q: Floats) -> None:
    m, half = len(A), np.empty_like(P)
    for i in range(m):
        for j in range(m):
            half[i, j] = row_times(A, i, P[j])
    for i in range(m):
        for j in range(m):
            P[i, j] = row_times(A, j, half[i]) + Q[i, j]


@compiled
def perfect_cost(loop: Loop, start: Floats, w: Floats, v: Floats) -> float:
    A, B, C, K, gains = loop.A, loop.B, loop.C, loop.perfect_K, loop.perfect_gains
    m, total = len(start), 0.0
    x, estimate, push, scratch = start.copy(), loop.x0.copy(), np.empty(m), np.empty(m)
    u, innovation = np.empty(len(K)), np.empty(len(C))
    for t in range(len(w)):
        for i in range(len(C)):
            innovation[i] = row_times(C, i, x) - row_times(C, i, estimate) + v[t, i]
        settled = min(t, len(gains) - 1)
        for i in range(m):
            total += x[i] ** 2
            for j in range(len(C)):
                estimate[i] += gains[settled, i, j] * innovation[j]
        for i in range(len(u)):
            u[i] = -row_times(K, i, estimate)
            total += u[i] ** 2
        for i in range(m):
            push[i] = row_times(B, i, u)
        move(A, estimate, push, scratch)
        move(A, x, push, scratch)
        for i in range(m):
            x[i] += w[t, i]
    return total / (2 * len(w))
