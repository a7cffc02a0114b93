"""Crossing an outage on a channel that flips bits, by information-set decoding.

The steps of an outage leave too many paths for any list. But if a random choice of just enough
received bits holds no flip, it gives the true path by elimination, and all the other received
bits then confirm it.
"""

import math
from collections.abc import Mapping

from treeloop.common.coding.exponents import binary_entropy
from treeloop.common.coding.gf2 import LinearSystem
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.common.streams import Uniforms
from treeloop.controller.decoders.decoder import Arrival

_DOUBTFUL_STEPS = 2  # decisions this close to an edge have little evidence behind them
_CONVINCING_BITS = 10.0
_AMPLE_BITS = 30.0
MOST_UNKNOWNS = 512


def bridge(
    code: ToeplitzCode,
    packets: Mapping[int, Arrival],
    settled: Mapping[int, int],
    steps: range,
    lead: list[int],
    p: float,
    trials: int,
) -> list[int] | None:
    """Return the symbols from the start of `steps` to beyond their first gap, or None.

    `lead` is the best path so far, which is trusted up to just before the gap, and `settled` is
    each packet's history before `steps`.
    """
    k = code.k
    gap = next(step for step in steps if step not in packets)
    start = max(steps.start, gap - _DOUBTFUL_STEPS)
    capacity = 1 - binary_entropy(p)
    end, evidence = gap, 0.0
    while end < steps.stop and evidence < _AMPLE_BITS:
        evidence += capacity * code.n - k if end in packets else -k
        end += 1
    unknowns = (end - start) * k
    if evidence < _CONVINCING_BITS or unknowns > MOST_UNKNOWNS:
        return None
    trusted = lead[: start - steps.start]
    history = 0
    for symbol in trusted:
        history = history << k | symbol
    equations = [
        (mask << (end - 1 - step) * k, bit)
        for step in range(start, end)
        if step in packets
        for mask, bit in _equations(code, packets[step], settled[step], history, start)
    ]
    # The bits before the gap fit any continuation, so only those after it count as evidence.
    judges = [(mask, bit) for mask, bit in equations if mask & ((1 << (end - gap) * k) - 1)]
    draws = Uniforms().draw(steps.stop, "bridge", 0, trials, len(equations))
    for order in draws.argsort().tolist():
        system, solved = LinearSystem(), 0
        for index in order:
            solved += system.add(*equations[index]) >= 0
            if solved == unknowns:
                break
        flips = sum((mask & system.values).bit_count() & 1 != bit for mask, bit in judges)
        fit = flips * math.log2(2 * p) + (len(judges) - flips) * math.log2(2 - 2 * p)
        if fit - (end - gap) * k >= _CONVINCING_BITS:
            shifts = range((end - 1 - start) * k, (_DOUBTFUL_STEPS - 1) * k, -k)
            return trusted + [system.values >> shift & ((1 << k) - 1) for shift in shifts]
    return None


def _equations(
    code: ToeplitzCode, packet: Arrival, settled: int, trusted: int, start: int
) -> list[tuple[int, int]]:
    """Return each received bit as (mask, parity) on the steps from `start` to the packet's."""
    k, steps = code.k, packet.step + 1 - packet.base
    unknown_bits = (packet.step + 1 - start) * k
    encoded = (1 << steps * k) - 1
    known = (settled | trusted << unknown_bits) & encoded
    rows = [1 << i for i in range(k)] + code.rows(steps)
    unknown = encoded & ((1 << unknown_bits) - 1)
    return [
        (row & unknown, (packet.bits >> i ^ (row & known).bit_count()) & 1)
        for i, row in enumerate(rows)
        if not packet.erased >> i & 1
    ]
