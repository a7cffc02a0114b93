"""How old the controller's newest usable news is: on the link itself, and behind each code.

Results are tails, as `common.links.ages` defines them. A tree decoder's *prefix* is the steps up to
the oldest one that it has not decoded, and its *lag* is the number of steps beyond. All count in
the link's own steps, which are those that send.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property

import numpy as np
from scipy.special import bdtr, gammaln, xlog1py, xlogy

from treeloop.common.arrays import Flags, Floats, Integers, steps_since
from treeloop.common.limits import LISTED_STEPS
from treeloop.common.links import ages
from treeloop.common.links.ages import AGES
from treeloop.common.links.link import SAMPLE_STEPS, Link
from treeloop.common.scenario.kinds import Repair
from treeloop.common.streams import Uniforms

_DEPTH = 64  # lags up to this are worked out. By then their chance falls geometrically
_LOG_PACKETS = 2**21  # as much of a log as is gone through in a fraction of a second
_SINGULAR = 0.75  # about the chance that a random square matrix over GF(2) has no inverse
_SPARE_BITS = 1.6  # that a random binary code needs on average, beyond those that it lost


def pattern_has_delays(link: Link) -> bool:
    """Return whether a link's `LossPattern` holds its own delays, and those in seconds."""
    return link.is_known_by_sample and link.every == 1


def joined(outages: Iterable[tuple[int, int]], lasting: Callable[[int], float]) -> list[int]:
    """Return the steps that are lost in each stretch of outages that run into each other.

    A stretch that has lost so many steps is `lasting` until they are made up for. An outage that
    begins before then, or right at its end, belongs to it.

    >>> joined([(10, 3), (16, 3), (40, 2)], lasting=lambda lost: 2 * lost)
    [6, 2]
    """
    stretches: list[int] = []
    start = end = 0
    for first, length in sorted(each for each in outages if each[1]):
        if not stretches or first > max(end, start + lasting(stretches[-1])):
            start = first
            stretches.append(0)
        stretches[-1] += max(0, first + length - max(first, end))
        end = max(end, first + length)
    return stretches


def most_bits(link: Link) -> float:
    """Return the k above which the decoder's backlog is often too long to be of use."""
    channel, n = link.memoryless, link.n
    if channel.kind == "flip":
        return n * channel.union_bound_rate
    deviation = math.sqrt(n * channel.packet_bits * channel.p * (1 - channel.p))
    return link.capacity - deviation / 2


class LossPattern:
    """A link's losses, in packets. It serves every n that makes as many packets a step."""

    def __init__(self, link: Link) -> None:
        self.lost: Flags | None = None  # a sample by step and packet, where losses have memory
        self.newest: Integers | None = None  # the age of the newest packet at each of its steps
        if link.settings.flips:
            self.floor = ages.fixed(0)  # something of every step arrives
        elif link.is_known_by_sample:
            self._measure(link)
        else:
            self.floor = link.chain.all_lost((AGES + 1) * link.packets)
            if link.has_bursts:
                self.lost = link.sample(link.sample_steps)[0]
                self.newest = steps_since(~self.lost.all(axis=1))

    def _measure(self, link: Link) -> None:
        """Take the floor from all that is quick to read, and the sample around its worst burst."""
        whole = max(min(link.steps, _LOG_PACKETS // link.packets), 1)
        warm_up = int(link.passage.steps_late(link.own_delays[1], 1.0))
        lost, own = link.sample(whole + warm_up)
        draws = Uniforms().draw(0, "planning", 0, len(own), 1)[:, 0] if link.passage.jitter else 0.0
        late = link.passage.steps_late(own, draws)
        late = late if pattern_has_delays(link) else np.zeros_like(late)
        arrived = np.flatnonzero(~lost.all(axis=1))
        newest = np.full(len(lost) + warm_up + 1, -1)
        np.maximum.at(newest, arrived + late[arrived], arrived)
        age = (np.arange(len(lost)) - np.maximum.accumulate(newest)[: len(lost)])[warm_up:]
        self.floor, steps = ages.tail_of(age), link.sample_steps
        first = max(0, min(int(age.argmax()) - steps // 2, whole - steps))
        self.lost, self.newest = lost[warm_up:][first : first + steps], age[first : first + steps]


class NewsAges:
    """The ages on one link at one n, without the delays that `ages.in_transit` adds."""

    def __init__(self, link: Link, pattern: LossPattern, steps: int) -> None:
        """Spread the scheduled outages over `steps` steps of the plant, or as far as they reach."""
        self.link, self.channel = link, link.memoryless
        last = max((first for first, _ in link.outages), default=0)
        self._pattern, self._packets = pattern, link.packets
        self._steps = max(steps, last if len(link.outages) > 1 else 0) / link.every
        self.most_bits = most_bits(link)
        self._in_outages = cache(self._added_by_outages)

    @cached_property
    def floor(self) -> Floats:
        """The age of the newest step of which anything arrived."""
        return self._pattern.floor + self._in_outages(0.0)

    def _added_by_outages(self, load: float) -> Floats:
        """Return what outages add. New bits take the share `load` of the capacity after each."""
        every = self.link.every

        def packets_behind(lost_steps: int) -> float:
            lost = math.ceil(lost_steps / every)
            return lost + math.ceil(lost * load / max(1 - load, 1e-3))

        stretches = joined(self.link.outages, lambda lost: every * packets_behind(lost))
        # The step that catches up has no lag any more.
        lasting = np.array([packets_behind(lost) - (load > 0) for lost in stretches])
        tail: Floats = np.maximum(lasting[:, None] - AGES, 0).sum(axis=0) / self._steps
        return tail

    def long_backlogs(self, k: int) -> Floats:
        """Return the part of a tree code's lag that outages add by running into each other."""
        if len(self.link.outages) < 2:
            return np.zeros(len(AGES))
        tail = self._in_outages(k / max(self.most_bits, 1e-9))
        long: Floats = np.minimum(tail, tail[LISTED_STEPS])
        return long

    def prefix(self, k: int, spare: float = 0.0, known: float = 0.0, most: float = 0.0) -> Floats:
        """Return the age of a tree code's decoded prefix.

        To catch up on d steps the decoder needs d·k bits, less `spare`, and less what a prior on
        the source tells it: `known` bits a step, and `most` in all.
        """
        load = k / max(self.link.capacity, 1e-9)
        depths = np.arange(1, _DEPTH + 1)
        needed = depths * k - spare - np.minimum(depths * known, most)
        if self._pattern.lost is None:
            tail = _renewal_tail(self._failures(k, needed))
        else:
            tail = self._queued(self._pattern.lost, k, k - needed[0])
            # Beyond what the sample shows: the shortest burst that takes this long to mend.
            bursts = ((AGES + 1) * max(0.0, 1 - k / self.link.n)).astype(np.int64)
            rare = np.minimum(ages.at(self._pattern.floor, bursts), 1 / SAMPLE_STEPS)
            tail = np.maximum(tail, rare)
        return np.maximum(tail, self._pattern.floor) + self._in_outages(load)

    def _failures(self, k: int, needed: Floats) -> Floats:
        """Return, for d = 1, 2, …, the chance that d steps bring fewer bits than `needed`."""
        channel, depths = self.channel, np.arange(1, len(needed) + 1)
        if channel.p in (0, 1):
            return np.full(len(needed), channel.p)
        # Every packet brings `base` bits, and each that is unharmed `each` more.
        trials, each, base = depths * self._packets, self.link.n / self._packets, 0.0
        if channel.kind == "flip":
            each, base = math.log2((1 - channel.p) / channel.p), math.log2(2 * channel.p)
        short = needed + math.log2(_SINGULAR) - base * trials
        failures = _expected_shortfall(trials, 1 - channel.p, each, short)
        if channel.kind == "erasure":  # source bits that all arrive need no luck with the parity
            own, rest = self._own_packets(k), self._packets - self._own_packets(k)
            lucky = (1 - channel.p) ** own * (channel.p + (1 - channel.p) * 2**-each) ** rest
            failures -= np.exp2(np.minimum(short - depths * own * each, 0.0)) * lucky**depths
        return np.clip(failures, 0.0, 1.0)

    def _own_packets(self, k: int) -> int:
        """Return how many packets hold the step's own k bits."""
        return min(self._packets, -(-k // self.channel.packet_bits))

    def _queued(self, lost: Flags, k: int, saved: float) -> Floats:
        """Return the lag on a sample. Missing bits queue up, and it is the time since none did."""
        size = self.channel.packet_bits
        sizes = np.minimum(size, self.link.n - size * np.arange(self._packets))
        damaged = lost[:, : self._own_packets(k)].any(axis=1)
        growth = k - ~lost @ sizes.astype(np.float64) + np.where(damaged, _SPARE_BITS - saved, 0.0)
        growth = np.where(lost.all(axis=1), np.maximum(growth, 0.5), growth)
        level = np.cumsum(growth)
        return self._seen(steps_since(level <= np.minimum(np.minimum.accumulate(level), 0) + 1e-6))

    def _seen(self, lags: Integers) -> Floats:
        """Return the lag at the newest packet that has arrived, plus that packet's own age."""
        newest = self._pattern.newest
        assert newest is not None
        return ages.tail_of(newest + lags[np.maximum(np.arange(len(lags)) - newest, 0)])

    def one_step(self, k: int, repair: Repair) -> Floats:
        """Return the age of the newest step that can be decoded from its own packets."""
        if (lost := self._pattern.lost) is None:
            tail = self._failure_of_one_step(k, repair) ** (AGES + 1.0)
        else:
            usable = ~lost[:, : self._own_packets(k)].any(axis=1)
            if repair is Repair.BY_PARITY:  # two bits beyond k nearly always do
                usable |= (~lost).sum(axis=1) * self.channel.packet_bits >= k + 2
            tail = self._seen(steps_since(usable))
        return np.maximum(tail, self._pattern.floor) + self._in_outages(0.0)

    def _failure_of_one_step(self, k: int, repair: Repair) -> float:
        p, own = self.channel.p, self._own_packets(k)
        unrepaired = 1 - (1 - p) ** own
        if repair is Repair.BY_PARITY:  # a good code does a bit better than a random one
            return min(unrepaired, float(self._failures(k, np.array([k - 1.0]))[0]))
        if repair is Repair.BY_COPIES:
            copies = max(1, self._packets // own)
            wrong = bdtr(copies // 2, copies, 1 - p) if self.link.settings.flips else p**copies
            return min(unrepaired, 1 - (1 - float(wrong)) ** own)
        return unrepaired


def _expected_shortfall(trials: Integers, success: float, each: float, short: Floats) -> Floats:
    """Return the mean of min(1, 2^(short − each·X)) for a binomial X: the random-coding bound."""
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
    """Return the tail of the decoder's lag, from the chances that d steps bring too few bits.

    Spitzer's identity turns those into the chance that a stretch of doubt lasts d steps.
    """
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
