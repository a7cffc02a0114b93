"""How fast the chance of stale news falls with its age, and which moments of the cost that bounds.

An error that is d steps old has grown by ρ(A)^d. If such an age has the chance 2^(−E·d), the
cost has a finite mean only while E > 2 log₂ ρ(A), and a finite variance only while E > 4 log₂ ρ(A).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from common import limits
from common.arrays import Floats, spectral_radius
from common.coding.exponents import Memoryless
from common.links.directions import (
    Bursts,
    Direction,
    bursts_of,
    command_direction,
    forward_direction,
)
from common.links.trace import LogReplay, steps_since
from common.planning.blueprint import Blueprint
from common.planning.prediction.news_ages import exponent
from common.plant.model import LinearModel
from common.plant.modes import MARGINAL_RADIUS, reached_part
from common.scenario.schema import Scenario

_HARMLESS_GROWTH_BITS = 5.0  # until a fresh start ends a backlog


@dataclass(frozen=True, eq=False)
class Link:
    """One direction at one rate of loss. Its exponents are per step."""

    direction: Direction
    channel: Memoryless
    """Of the same mean loss."""

    @classmethod
    def of(cls, direction: Direction) -> "Link":
        return cls(direction, direction.twin)

    def at(self, p: float) -> "Link":
        return self if p == self.channel.p else Link(self.direction, replace(self.channel, p=p))

    @cached_property
    def _fitted(self) -> tuple[Bursts, int]:
        return _fit(self.direction)

    @cached_property
    def chain(self) -> Bursts | None:
        """Where losses have memory. For a log, the chain that fits it."""
        if self.direction.settings.kind != "gilbert-elliott":
            return self._fitted[0] if self.is_log else None
        chain = bursts_of(self.direction.settings)
        return chain if self.channel.p == chain.mean_loss else chain.with_mean_loss(self.channel.p)

    @property
    def worst_burst(self) -> int:
        """Of a log: the most steps in a row of which nothing arrives."""
        return self._fitted[1]

    @property
    def is_log(self) -> bool:
        return self.direction.settings.kind == "trace"

    @property
    def capacity(self) -> float:
        return self.direction.n * self.channel.capacity

    def gallager(self, rho: float) -> float:
        """For erasures: the rate at which E[2^(−ρ · bits received)] falls."""
        p, size = self.channel.p, self.channel.packet_bits
        chain = self.chain or Bursts(0.0, 1.0, p, p)
        enter, leave = chain.good_to_bad, chain.bad_to_good if chain.good_to_bad else 1.0
        moves = np.array([[1 - enter, enter], [leave, 1 - leave]])
        losses = np.array([chain.loss_good, chain.loss_bad])

        def packet(bits: int) -> Floats:
            weighed: Floats = moves * (losses + (1 - losses) * 2 ** (-rho * bits))
            return weighed

        whole, rest = divmod(self.direction.n, size)
        if not (each := _radius(packet(size))):
            return rho * self.direction.n  # nothing is lost
        step = np.linalg.matrix_power(packet(size) / each, whole)
        last = _radius(step @ packet(rest)) if rest else 1.0
        return -whole * math.log2(each) - math.log2(max(last, 1e-300))

    @cached_property
    def silence(self) -> float:
        """Of steps of which nothing arrives: −log₂ P(a lost step follows a lost step)."""
        return math.inf if self.channel.kind == "flip" else self.gallager(math.inf)

    def tree_exponent(self, k: int) -> float:
        """nβ. With bursts it is the random-coding exponent of the chain."""
        if self.chain is None or not self.channel.p:
            return exponent(self.channel, self.direction.n, k)
        if k >= self.capacity:
            return 0.0
        from scipy.optimize import minimize_scalar

        def shortfall(rho: float) -> float:
            return rho * k - self.gallager(rho)

        best = minimize_scalar(shortfall, bounds=(0, 1), method="bounded", options={"xatol": 1e-6})
        return max(0.0, -float(best.fun), -shortfall(1.0))


def _radius(matrix: Floats) -> float:
    """Of a 2 × 2 matrix without negative entries."""
    (a, b), (c, d) = matrix.tolist()
    return float(a + d + math.hypot(a - d, 2 * math.sqrt(b) * math.sqrt(c))) / 2


def _fit(direction: Direction) -> tuple[Bursts, int]:
    replay = LogReplay(direction)
    lost, _ = replay.fates(0, min(replay.steps, limits.MAX_TRACE_PACKETS // direction.packets))
    flat = lost.ravel()
    bursts, losses = int((flat & ~np.roll(flat, 1)).sum()), int(flat.sum())
    enter = bursts / (len(flat) - losses) if losses < len(flat) else 1.0
    chain = Bursts(enter, bursts / losses if losses else 1.0, 0.0, 1.0)
    return chain, int(steps_since(lost.sum(axis=1) < direction.packets).max())


@dataclass(frozen=True)
class Links:
    """Both directions of a scenario."""

    forward: Link
    command: Link | None

    @classmethod
    def of(cls, scenario: Scenario, n: int) -> "Links":
        """As they are at the start."""
        backward = command_direction(scenario)
        return cls(Link.of(forward_direction(scenario, n)), Link.of(backward) if backward else None)

    def worst(self, scenario: Scenario) -> "Links":
        """At the highest rates of loss that are scheduled."""
        return self._scheduled(scenario, -1)

    def best(self, scenario: Scenario) -> "Links":
        return self._scheduled(scenario, 0)

    def _scheduled(self, scenario: Scenario, place: int) -> "Links":
        def at(link: Link, key: str) -> Link:
            rates = [getattr(change, key) for change in scenario.changes]
            return link.at(sorted([link.channel.p, *(p for p in rates if p is not None)])[place])

        return Links(at(self.forward, "p"), self.command and at(self.command, "command_loss"))

    @property
    def silence(self) -> float:
        """What no scheme improves on. A log's bursts have an end."""
        drawn = [link for link in (self.forward, self.command) if link and not link.is_log]
        return min((link.silence for link in drawn), default=math.inf)


def noisy_part(model: LinearModel) -> Floats:
    """A on the states that noise reaches. The rest are known without any measurement."""
    return reached_part(model.A, model.G * model.process.bound)


def growth_bits(A: Floats) -> float:
    """log₂ ρ(A), or zero if no mode grows."""
    radius = spectral_radius(A)
    return math.log2(radius) if radius > MARGINAL_RADIUS else 0.0


def finite_moments(blueprint: Blueprint, links: Links) -> float:
    """The order up to which the cost's moments are finite: 1 for the mean, 2 for the variance.

    Infinite also where theory has nothing to say.
    """
    growth = growth_bits(noisy_part(blueprint.model))
    if not growth or blueprint.scenario.channel.class_name:
        return math.inf
    decay, forward = links.silence, links.forward
    restarts = blueprint.tracker and growth * blueprint.max_lag < _HARMLESS_GROWTH_BITS
    if blueprint.is_tree and not forward.is_log and not restarts:
        decay = min(decay, forward.tree_exponent(blueprint.k))
    return decay / (2 * growth)
