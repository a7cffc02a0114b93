"""How old the controller's news is: on the link itself, and behind each kind of code."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr, gammaln, xlog1py, xlogy

from common.arrays import Floats, Integers
from common.coding.exponents import Memoryless
from common.links import ages
from common.links.ages import AGES
from common.links.directions import Bursts, Direction, bursts_of
from common.links.trace import LogReplay, steps_since
from common.streams import Uniforms

_DEPTH = 64  # lags beyond this are extrapolated
_SAMPLE_STEPS = 2**15
_SAMPLE_PACKETS = 2**18
_LOG_PACKETS = 2**21
_SINGULAR = 0.75  # about the chance that a random square matrix over GF(2) has no inverse
_SPARE_BITS = 1.6  # that a random binary code needs on average, beyond those that it lost


class Pattern:
    """A link's losses, in packets. It serves every n that makes as many packets a step."""

    def __init__(self, direction: Direction, p: float) -> None:
        """`p` is the mean loss to assume."""
        self.lost: NDArray[np.bool_] | None = None  # a sample, where losses have memory
        self.newest: Integers | None = None  # the age of the newest packet at each of its steps
        settings, packets = direction.settings, direction.packets
        steps = max(1024, min(_SAMPLE_STEPS, _SAMPLE_PACKETS // packets))
        if settings.kind == "trace":
            self._replay(LogReplay(direction), steps, packets)
        elif settings.kind == "gilbert-elliott":
            chain = bursts_of(settings)
            chain = chain if p == chain.mean_loss else chain.with_mean_loss(p)
            self.lost = _sample(chain, steps * packets).reshape(steps, packets)
            self.newest = steps_since(self.lost.sum(axis=1) < packets)
            self.floor = _all_lost(chain, (AGES + 1) * packets)
        else:
            self.floor = (0.0 if settings.kind == "bsc" else p) ** ((AGES + 1.0) * packets)

    def _replay(self, replay: LogReplay, steps: int, packets: int) -> None:
        """The floor from as much of the log as is quick to read; the sample at its worst burst."""
        whole = max(min(replay.steps, _LOG_PACKETS // packets), 1)
        warm_up = replay.lateness[1]
        lost, late = replay.fates(0, whole + warm_up)
        arrived = np.flatnonzero(~lost.all(axis=1))
        newest = np.full(len(lost) + warm_up + 1, -1)
        np.maximum.at(newest, arrived + late[arrived], arrived)
        age = (np.arange(len(lost)) - np.maximum.accumulate(newest)[: len(lost)])[warm_up:]
        self.floor = ages.tail_of(age)
        first = max(0, min(int(age.argmax()) - steps // 2, whole - steps))
        self.lost, self.newest = lost[warm_up:][first : first + steps], age[first : first + steps]


def _sample(chain: Bursts, count: int) -> NDArray[np.bool_]:
    draws = Uniforms().draw(0, "planning", 0, 3, count)
    leaving = np.clip([[chain.good_to_bad], [chain.bad_to_good]], 1e-12, 1 - 1e-12)
    stays = 1 + np.minimum(np.log1p(-draws[:2]) / np.log1p(-leaving), count).astype(np.int64)
    bad = np.searchsorted(np.cumsum(stays.T.ravel()), np.arange(count), side="right") % 2 == 1
    lost: NDArray[np.bool_] = draws[2] < np.where(bad, chain.loss_bad, chain.loss_good)
    return lost


def losing_matrix(chain: Bursts) -> Floats:
    """The chance to move between the two states and to lose the packet there."""
    enter, leave = chain.good_to_bad, chain.bad_to_good
    moves = np.array([[1 - enter, enter], [leave, 1 - leave]])
    losing: Floats = moves * [chain.loss_good, chain.loss_bad]
    return losing


def _all_lost(chain: Bursts, counts: Integers) -> Floats:
    state, power = (
        np.tile([1 - chain.bad_share, chain.bad_share], (len(counts), 1)),
        losing_matrix(chain),
    )
    for bit in range(int(counts.max()).bit_length()):
        state = np.where(counts[:, None] >> bit & 1, state @ power, state)
        power = power @ power
    total: Floats = state.sum(axis=1)
    return total


class NewsAges:
    """Tails of the age for one n, without the delays that `ages.in_transit` adds."""

    def __init__(
        self, direction: Direction, p: float, pattern: Pattern, outages: Sequence[int], steps: int
    ) -> None:
        """`outages` are the lengths of those that a run of `steps` steps is set to meet."""
        self.n, self.channel = direction.n, replace(direction.twin, p=p)
        self._pattern, self._packets = pattern, direction.packets
        self._outages, self._steps = np.array(outages, np.float64), steps

    @cached_property
    def floor(self) -> Floats:
        """Of the newest step of which anything arrived."""
        return self._pattern.floor + self._in_outages(0.0)

    @cached_property
    def most_bits(self) -> float:
        """The k above which the decoder's backlog is often too long to be of use."""
        channel, n = self.channel, self.n
        if channel.kind == "flip":
            return n * channel.union_bound_rate
        deviation = math.sqrt(n * channel.packet_bits * channel.p * (1 - channel.p))
        return n * channel.capacity - deviation / 2

    def _in_outages(self, load: float) -> Floats:
        """`load` is the share of the capacity that new bits take while the decoder catches up."""
        catching_up = np.ceil(self._outages * load / max(1 - load, 1e-3))
        lasting = self._outages + np.maximum(catching_up - 1, 0)
        tail: Floats = np.maximum(lasting[:, None] - AGES, 0).sum(axis=0) / self._steps
        return tail

    def prefix(self, k: int, spare: float = 0.0, known: float = 0.0, most: float = 0.0) -> Floats:
        """Of the tree code's decoded prefix.

        The field saves `spare` bits in each stretch of doubt. A prior on the source saves `known`
        bits a step, and `most` in all.
        """
        load = k / max(self.n * self.channel.capacity, 1e-9)
        depths = np.arange(1, _DEPTH + 1)
        needed = depths * k - spare - np.minimum(depths * known, most)
        if self._pattern.lost is None:
            tail = _renewal_tail(self._failures(k, needed))
        else:
            tail = self._queued(k, k - needed[0])
            # Beyond what the sample shows: the shortest burst that takes this long to mend.
            bursts = ((AGES + 1) * max(0.0, 1 - k / self.n)).astype(np.int64)
            rare = np.minimum(ages.at(self._pattern.floor, bursts), 1 / _SAMPLE_STEPS)
            tail = np.maximum(tail, rare)
        return np.maximum(tail, self._pattern.floor) + self._in_outages(load)

    def _failures(self, k: int, needed: Floats) -> Floats:
        """For d = 1, 2, …: the chance that d steps bring too little to decode themselves."""
        channel, depths = self.channel, np.arange(1, len(needed) + 1)
        if channel.p in (0, 1):
            return np.full(len(needed), channel.p)
        trials, each, base = depths * self._packets, self.n / self._packets, 0.0
        if channel.kind == "flip":  # the information density, which is linear in the count too
            each, base = math.log2((1 - channel.p) / channel.p), math.log2(2 * channel.p)
        short = needed + math.log2(_SINGULAR) - base * trials
        failures = _expected_shortfall(trials, 1 - channel.p, each, short)
        if channel.kind == "erasure":  # source bits that all arrive need no luck with the parity
            own, rest = self._own_packets(k), self._packets - self._own_packets(k)
            lucky = (1 - channel.p) ** own * (channel.p + (1 - channel.p) * 2**-each) ** rest
            failures -= np.exp2(np.minimum(short - depths * own * each, 0.0)) * lucky**depths
        return np.clip(failures, 0.0, 1.0)

    def _own_packets(self, k: int) -> int:
        return min(self._packets, -(-k // self.channel.packet_bits))

    def _queued(self, k: int, saved: float) -> Floats:
        """The missing bits are a queue, and the lag is the time since it was empty."""
        lost = self._pattern.lost
        assert lost is not None
        size = self.channel.packet_bits
        sizes = np.minimum(size, self.n - size * np.arange(self._packets))
        damaged = lost[:, : self._own_packets(k)].any(axis=1)
        growth = k - ~lost @ sizes.astype(np.float64) + damaged * (_SPARE_BITS - saved)
        growth = np.where(lost.all(axis=1), np.maximum(growth, 0.5), growth)
        level = np.cumsum(growth)
        return self._seen(steps_since(level <= np.minimum(np.minimum.accumulate(level), 0) + 1e-6))

    def _seen(self, lags: Integers) -> Floats:
        """The lag at the newest packet that has arrived, and that packet's own age."""
        newest = self._pattern.newest
        assert newest is not None
        return ages.tail_of(newest + lags[np.maximum(np.arange(len(lags)) - newest, 0)])

    def one_step(self, k: int, kind: str) -> Floats:
        """Of the newest step that a code of one step could decode."""
        p, lost = self.channel.p, self._pattern.lost
        if lost is not None:
            enough = (~lost).sum(axis=1) * self.channel.packet_bits >= k + 2
            usable = ~lost[:, : self._own_packets(k)].any(axis=1) | enough & (kind == "block")
            return np.maximum(
                self._seen(steps_since(usable)), self._pattern.floor
            ) + self._in_outages(0.0)
        fails = 1 - (1 - p) ** self._own_packets(k)
        if kind == "block":
            fails = min(fails, float(self._failures(k, np.array([k - 1.0]))[0]))
        elif kind == "repetition":
            copies = max(1, self._packets // self._own_packets(k))
            wrong = (
                p**copies if self.channel.kind == "erasure" else bdtr(copies // 2, copies, 1 - p)
            )
            fails = min(fails, 1 - (1 - wrong) ** self._own_packets(k))
        return np.maximum(fails ** (AGES + 1.0), self._pattern.floor) + self._in_outages(0.0)


def _expected_shortfall(trials: Integers, success: float, each: float, short: Floats) -> Floats:
    """E min(1, 2^(short − each·X)) for a binomial X: the random-coding bound."""
    certain = np.clip(np.floor(short / each), -1, trials).astype(np.int64)
    counts = certain[:, None] + np.arange(1, min(64, int(40 / each)) + 3)
    total = trials[:, None]
    rest = np.maximum(total - counts, 0)
    log_chance = gammaln(total + 1) - gammaln(counts + 1) - gammaln(rest + 1)
    log_chance += xlogy(counts, success) + xlog1py(rest, -success)
    log_chance += np.minimum(short[:, None] - each * counts, 0.0) * math.log(2)
    likely = np.where(certain < 0, 0.0, bdtr(np.maximum(certain, 0), trials, success))
    expected: Floats = likely + np.exp(np.where(counts <= total, log_chance, -np.inf)).sum(axis=1)
    return expected


def _renewal_tail(failures: Floats) -> Floats:
    """Spitzer's identity gives the chance that a stretch of doubt lasts, from the failures."""
    lasting = np.ones(len(failures) + 1)
    for d in range(1, len(lasting)):
        lasting[d] = failures[:d].dot(lasting[d - 1 :: -1]) / d
    ratio = (lasting[-1] / lasting[-9]) ** (1 / 8) if lasting[-1] > 1e-290 else 0.0
    ratio = min(ratio, 1 - 1e-6)
    beyond = lasting[-1] * ratio / (1 - ratio)
    near = beyond + np.append(np.cumsum(lasting[:0:-1])[::-1], 0.0)
    far = beyond * ratio ** np.maximum(AGES[len(near) :] - len(failures), 0.0)
    tail: Floats = np.concatenate([near, far]) / (1 + near[0])
    return tail


def exponent(channel: Memoryless, n: int, k: int) -> float:
    """nβ. A short last packet is left out, which errs on the safe side."""
    n -= n % channel.packet_bits
    return n * channel.anytime_exponent(k / n) if k < n else 0.0
