"""One direction of a link, as the live channel, the kernel, the planner and `design` all see it.

A kind of link is a subclass, and needs only `lose`. Everything else has a default that is worked
out from `lose`, so that no part of treeloop can take the link for another. A kind overrides a
default where it knows a formula or a quicker way.

A link's own *steps* are those at which something is sent, so `code.every` leaves the others out.
Delays and outages count in the plant's steps all the same.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers, steps_since
from treeloop.common.coding.exponents import Memoryless, exponent_per_step
from treeloop.common.errors import InputError, RunError
from treeloop.common.limits import MAX_TRACE_PACKETS, TICKS
from treeloop.common.links.bursts import Bursts
from treeloop.common.links.transit import NEVER, STREAMS, Passage, first_arrivals
from treeloop.common.plant.handover import ROUNDING_STEPS
from treeloop.common.scenario.kinds import LINKS
from treeloop.common.scenario.schema import ChannelSettings
from treeloop.common.streams import PLANNING_SEED, Uniforms, run_seed

SAMPLE_STEPS = 2**15  # shows bursts down to one in 30,000 steps, and takes milliseconds to weigh
_SAMPLE_PACKETS = 2**18  # so that a sample is no slower where a step has many packets
_ORDERED_PACKETS = 2**20  # whose delays can be followed in their order in a fraction of a second

QUANTILES = np.linspace(0, 1, 1001)  # at which delays are described
# The same in an order that has nothing to do with the first, for a delay that is independent of it.
SHUFFLED_QUANTILES = QUANTILES[np.arange(len(QUANTILES)) * 619 % len(QUANTILES)]


def quantiles_of(delays: Floats) -> Floats:
    """Return the delays at each of `QUANTILES`, or zeros if there are none."""
    return np.quantile(delays if len(delays) else [0.0], QUANTILES, method="higher")


@dataclass(frozen=True, eq=False)
class Link(ABC):
    """The n bits of a step are cut into packets, and each packet arrives whole or is damaged."""

    title: str  # its section of the scenario, and the name of its random stream
    settings: ChannelSettings
    n: int  # a command counts as one bit, since it arrives whole or not at all
    dt: float
    delay_share: float  # how much of a log's delays falls on this direction
    outages: tuple[tuple[int, int], ...]  # the first step and the length of each scheduled one
    scheduled_p: tuple[float, ...]  # the loss rates that the scenario's changes will set
    every: int = 1  # the plant's steps in one of the link's
    slack_s: float = 0.0  # see `Passage.slack`
    changed_p: float | None = None  # replaces the scenario's loss rate
    # In a loop that acts on arrival: the first and the last tick of a step at which it can send.
    sending_ticks: tuple[int, int] | None = None
    one_a_step: bool = False  # whether a second message within a step waits for the next

    label: ClassVar[str | None] = None  # for pages and plots, where the kind's name will not do
    default_p: ClassVar[float | None] = 0.1  # None for a kind whose mean loss other keys fix
    draws_per_packet: ClassVar[int] = 1
    is_independent: ClassVar[bool] = False  # whether each packet's fate is drawn on its own
    is_exact: ClassVar[bool] = False  # whether `chain` is its true law, so that theorems hold
    is_log: ClassVar[bool] = False  # whether it replays a measurement, whose rate cannot change

    # The draws

    @abstractmethod
    def lose(self, step: int, draws: Floats, state: Any) -> tuple[Flags, Any]:
        """Return a flag for each packet of this step that is lost, and the state for the next.

        `draws` has `draws_per_packet` uniform numbers in [0, 1) for each packet, and must be the
        only source of chance. `state` is None at the first step, also after a restart. The share
        of packets that are lost must be `self.p`.
        """

    def delay(self, step: int, state: Any) -> float:
        """Return how many steps the link itself holds this step up, given what `lose` returned.

        It may be a fraction. A kind that overrides this must override `own_delays` too.
        """
        return 0

    @property
    def own_delays(self) -> tuple[float, float]:
        """The least and the most that `delay` returns."""
        return 0, 0

    def lose_runs(self, seed: int, runs: Sequence[int], rates: Floats) -> tuple[Flags, Floats]:
        """Return `lose` and `delay` for these runs of a study, by run and step.

        `rates` has the loss rate at each step.
        """
        draws = self._draws(seed, runs, len(rates))
        links = {p: self.at(p) for p in set(rates.tolist())}
        lost = np.empty((len(runs), len(rates), self.packets), np.bool_)
        late = np.empty(lost.shape[:2])
        for run in range(len(runs)):
            state = None
            for step, p in enumerate(rates.tolist()):
                lost[run, step], state = links[p].lose(step, draws[run, step], state)
                late[run, step] = links[p].delay(step, state)
        if late.min() < self.own_delays[0] or late.max() > self.own_delays[1]:
            raise RunError(f"{type(self).__name__}.delay() must keep within its own_delays")
        return lost, late

    def for_seed(self, seed: int) -> Self:
        """Return the link as the run with this seed meets it, beyond its draws."""
        return self

    def carry_runs(
        self, seed: int, runs: Sequence[int], rates: Floats, down: Flags, in_ticks: bool = False
    ) -> tuple[Flags, Integers]:
        """Return what the live channel would do in these runs, given each step's state.

        That is the lost packets of each step that sends, and for each of the plant's steps the one
        at which the others arrive, or `NEVER`. With `in_ticks` the latter are ticks, as if each
        packet left at its sample.
        """
        sends, seeds = slice(None, None, self.every), [run_seed(seed, run) for run in runs]
        own, gone = np.zeros((len(runs), len(rates))), np.ones((len(runs), len(rates)), np.bool_)
        lost, own[:, sends] = self.lose_runs(seed, runs, rates[sends])
        due = first_arrivals(
            self.settings, self.passage, seeds, STREAMS[self.title], own, in_ticks=in_ticks
        )
        gone[:, sends] = ((due == NEVER) | down)[:, sends] | lost.all(axis=2)
        return lost | gone[:, sends, None], np.where(gone, NEVER, due)

    def _draws(self, seed: int, runs: Sequence[int], steps: int) -> Floats:
        """Return the numbers that the live channel passes to `lose`, by run and step."""
        seeds, width = [run_seed(seed, run) for run in runs], self.draws_per_packet * self.packets
        return Uniforms().draw_runs(seeds, self.title, 0, steps, width)

    # Its packets

    @cached_property
    def packet_bits(self) -> int:
        """The bits that are lost together. A step's last packet may be shorter."""
        if not self.loses_packets:
            return 1
        if (self.settings.packet_bits or 0) > self.n:
            raise InputError(
                f"channel.packet_bits: must be at most code.n = {self.n}, the bits of one step"
            )
        return self.settings.packet_bits or self.n

    @property
    def packets(self) -> int:
        """The number of packets in one step."""
        return -(-self.n // self.packet_bits)

    @property
    def loses_packets(self) -> bool:
        return LINKS[self.settings.kind].loses_packets

    @property
    def damages_single_bits(self) -> bool:
        return LINKS[self.settings.kind].damages_bits

    # Its delays

    @cached_property
    def passage(self) -> Passage:
        return Passage.of(self.settings, self.dt, self.slack_s)

    @property
    def lateness(self) -> tuple[int, int]:
        """The least and the most steps by which something that arrives can be late."""
        if self.sending_ticks:
            least, most = (self.arrival_ticks // TICKS).tolist()
        else:
            least, most = self.passage.steps_late(self.own_delays, (0.0, 1.0)).tolist()
        least, most = self.settings.delay + least, self.settings.longest_delay + most
        if self.one_a_step and least < most:
            most += 1
        return least, most

    @property
    def arrival_ticks(self) -> Integers:
        """The fewest and the most ticks from a sample to an arrival, without the keys in steps."""
        return self.passage.ticks(self.own_delays, (0.0, 1.0)) + (self.sending_ticks or 0)

    @cached_property
    def own_delays_in_order(self) -> Floats:
        """The own delays of the steps that arrive, in an `overview`. There is at least one."""
        if not self.own_delays[1]:
            return np.zeros(1)
        lost, late = self.overview(max(1024, _ORDERED_PACKETS // (self.packets * self.every)))
        return np.zeros(1) if lost.all() else late[~lost.all(axis=1)]

    @property
    def own_quantiles(self) -> Floats:
        """The own delays of what arrives, at each of `QUANTILES`."""
        return quantiles_of(self.own_delays_in_order)

    @cached_property
    def delay_quantiles(self) -> Floats:
        """The same with `delay_s` and `jitter_s`: all that need not be whole steps."""
        passage = self.passage
        return np.sort(self.own_quantiles + passage.delay + passage.jitter * SHUFFLED_QUANTILES)

    @property
    def has_fractions(self) -> bool:
        """Whether something can arrive between two steps."""
        delays = self.delay_quantiles
        return bool((np.abs(delays - np.round(delays)) > ROUNDING_STEPS).any())

    @property
    def delay_varies(self) -> bool:
        """Whether the delay differs from packet to packet, if only within a step."""
        in_steps = self.settings.longest_delay > self.settings.delay
        return in_steps or bool(self.passage.jitter or np.ptp(self.own_delays) > ROUNDING_STEPS)

    @property
    def is_known_by_sample(self) -> bool:
        """Whether predictions follow a sample's losses and delays together, packet by packet."""
        return not (self.is_exact or self.settings.flips)

    # Its loss rate

    def mean_loss(self) -> float:
        """Return the share of packets that the scenario's keys make it lose. Checks those keys."""
        return (self.default_p or 0.0) if self.settings.p is None else self.settings.p

    @cached_property
    def p(self) -> float:
        """The share of packets that are lost, or of bits that are flipped."""
        return self.mean_loss() if self.changed_p is None else self.changed_p

    def at(self, p: float) -> Self:
        """Return the same link at another loss rate."""
        return self if p == self.p else replace(self, changed_p=p)

    def worst(self) -> Self:
        """Return the link at the highest loss rate that the scenario gives it at any step."""
        return self.at(max((self.p, *self.scheduled_p)))

    def best(self) -> Self:
        """Return the link at the lowest loss rate that the scenario gives it at any step."""
        return self.at(min((self.p, *self.scheduled_p)))

    @cached_property
    def memoryless(self) -> Memoryless:
        """The channel with the same packets and mean loss, whose losses are independent."""
        return Memoryless("flip" if self.settings.flips else "erasure", self.p, self.packet_bits)

    @property
    def capacity(self) -> float:
        """The bits of information that get through in one step, on average."""
        return self.n * self.memoryless.capacity

    # Its bursts

    @property
    def has_bursts(self) -> bool:
        """Whether predictions must follow the order of the losses. Flips count as independent."""
        return not (self.is_independent or self.settings.flips)

    @property
    def sample_steps(self) -> int:
        """The length of a sample that shows the link's bursts."""
        return max(1024, min(SAMPLE_STEPS, _SAMPLE_PACKETS // self.packets))

    @property
    def steps(self) -> int:
        """The most steps that are worth looking at: all of a log, or else a sample."""
        return self.sample_steps

    def sample(self, steps: int) -> tuple[Flags, Floats]:
        """Return the lost packets and the delay of so many steps, whatever the scenario's seed."""
        lost, late = self.lose_runs(PLANNING_SEED, range(1), np.full(steps, self.p))
        return lost[0], late[0]

    def overview(self, most: int) -> tuple[Flags, Floats]:
        """Return a `sample` that stands for all of the link's `steps`, in at `most` so many."""
        return self.sample(min(self.steps, most))

    @cached_property
    def _all_losses(self) -> Flags:
        return self.sample(min(self.steps, MAX_TRACE_PACKETS // self.packets))[0]

    @cached_property
    def chain(self) -> Bursts:
        """The two-state chain that describes the losses: exactly if `is_exact`, or else fitted."""
        return Bursts.fitted_to(self._all_losses.ravel())

    @cached_property
    def worst_burst(self) -> int:
        """The most steps in a row, in the log or the sample, of which no packet is unharmed."""
        return int(steps_since(~self._all_losses.all(axis=1)).max())

    # Its exponents. An exponent E says that a chance falls as 2^(−E·d) over d steps.

    def gallager(self, rho: float) -> float:
        """Return the exponent of the mean of 2^(−ρ · bits received), for a link that erases."""
        return self.chain.gallager(rho, self.n, self.packet_bits)

    @cached_property
    def silence(self) -> float:
        """The exponent of steps of which nothing arrives: −log₂ P(a lost step follows one)."""
        return math.inf if self.settings.flips else self.gallager(math.inf)

    def tree_exponent(self, k: int) -> float:
        """Return nβ, the exponent of a tree decoder's lag, for k source bits a step."""
        if not (self.has_bursts and self.p):
            return exponent_per_step(self.memoryless, self.n, k)
        if k >= self.capacity:
            return 0.0
        from scipy.optimize import minimize_scalar

        def shortfall(rho: float) -> float:
            return rho * k - self.gallager(rho)

        # The random-coding exponent of the chain: the most of E₀(ρ) − ρk over 0 ≤ ρ ≤ 1.
        best = minimize_scalar(shortfall, bounds=(0, 1), method="bounded", options={"xatol": 1e-6})
        return max(0.0, -float(best.fun), -shortfall(1.0))
