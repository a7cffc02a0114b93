"""How long the plant can do without news, as far as the proof needs to know.

Without news the estimate's error grows by A each step. When news returns, the law must bring back
a state that far out, within its input limit and without passing the state limit on the way.
"""

import math
from functools import cached_property, reduce
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.coding.zoom import LEVELS_PER_OCTAVE
from treeloop.common.links.ages import AGES
from treeloop.common.links.link import Link
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.prediction.forecast import PlannedScheme
from treeloop.common.planning.sizing.control_cost import Curve
from treeloop.common.planning.sizing.pushes import followed, pushes_of
from treeloop.common.plant.kalman import lyapunov_sum
from treeloop.common.plant.modes import STABLE_RADIUS, growth_bits
from treeloop.common.plant.targets import course_of
from treeloop.controller.decoders.bridge import MOST_UNKNOWNS
from treeloop.controller.decoders.search import BRANCHES_PER_BRIDGE_TRIAL, REVISABLE_STEPS

Limit = Literal["floating point", "state limit", "input limit"]
_LIKELY_DEVIATIONS = 3.0  # a Gaussian error is larger in 3 of 1000 outages
_SURE_DEVIATIONS = 6.0  # and larger than this in 2 of 10^9, which a guarantee counts as never
_RETURN_STEPS = 1500  # of the way back from an error: past its peak, even for a pole at 0.999
_LARGEST_VARIANCE = 1e150  # beyond it, the next product of covariances could overflow
_LARGEST_SHOCK = 1e50  # beyond any limit, and yet safe to square
_TELLING_AGE = 8  # at which two filters are compared: their errors then outweigh the new noise
_RESTART_STEPS = 8  # an allowance for the request of a fresh start, and its first packets
# Bridging an outage needs a draw of bits without a flip. If this many are expected among its
# draws, there is none in only 2% of the outages.
_CLEAN_TRIALS = 4.0


class Endurance:
    """Works out, for one scheme, the oldest news that the plant and the decoder can bear."""

    def __init__(self, blueprint: Blueprint, scheme: PlannedScheme, link: Link) -> None:
        self._blueprint, self._quantizer, self._link = blueprint, scheme.quantizer, link
        self._model, self._W = blueprint.model, scheme.quantizer.analysis.W
        self.is_stable = spectral_radius(blueprint.nominal.A) < STABLE_RADIUS
        self._input_room = _input_room(blueprint)
        commands = blueprint.commands
        self.delay = blueprint.longest_delay + self._model.input_delay + blueprint.every - 1
        self.delay += commands.lateness[1] if commands else 0

    # The plant

    @cached_property
    def _fresh(self) -> Floats:
        """The error's covariance with fresh news. A set filter's is larger than Kalman's."""
        quantizer, excess = self._quantizer, 1.0
        if self._blueprint.estimator_traits.keeps_set:
            place = Curve.CAUTIOUS, _TELLING_AGE
            excess = quantizer.box_curves[place] / max(quantizer.kalman_curves[place], 1e-300)
        return quantizer.filter.update.covariance * max(1.0, float(excess))

    def _spread(self, P: Floats) -> Floats:
        """Return the standard deviation of each state, in a loop whose news is always fresh."""
        A, closed = self._model.A, self._model.A - self._model.B @ self._blueprint.gain
        closed = closed * min(1.0, (1 - 1e-4) / max(spectral_radius(closed), 1e-9))
        estimate = lyapunov_sum(closed, A @ P @ A.T + self._W - P)
        return np.sqrt(np.abs(estimate.diagonal()) + P.diagonal())[: self._model.plant_states]

    def _errors(self, P: Floats) -> Floats:
        """Return, by age, the errors of one deviation that strain a state or an input most."""
        model, A, W, stride = self._model, self._model.A, self._W, 1
        states = np.eye(model.plant_states, model.states)
        rows = [states / self._blueprint.state_limit[:, None], states]
        if self._input_room is not None:
            rows.append(self._blueprint.gain / self._input_room[:, None])
        errors = np.full((len(AGES), len(rows), model.states), np.nan)
        for age, gap in enumerate(np.diff(AGES, append=AGES[-1])):
            if not np.abs(P).max() < _LARGEST_VARIANCE:
                break
            for kind, each in enumerate(rows):
                pulls = each @ P
                variances = (pulls * each).sum(axis=1)
                worst = int(variances.argmax())
                errors[age, kind] = pulls[worst] / math.sqrt(max(variances[worst], 1e-300))
            while stride < gap:
                A, W, stride = A @ A, W + A @ W @ A.T, 2 * stride
            P = A @ P @ A.T + W
        return errors

    def _peaks(self, starts: Floats) -> Floats:
        """Return, by age, how far each state gets on the way back: infinity if it never returns."""
        model, K, limit = self._model, self._blueprint.gain, self._input_room
        x = starts.reshape(-1, model.states)
        peaks = np.abs(x)
        for step in range(_RETURN_STEPS):
            u = x @ K.T
            x = x @ model.A.T - (u if limit is None else u.clip(-limit, limit)) @ model.B.T
            peaks = np.maximum(peaks, np.abs(x))
            if step % 16 == 15 and not (np.abs(x).max(axis=1) > peaks.max(axis=1) / 20).any():
                break
        if limit is not None and not self.is_stable:
            growing = np.abs(x).max(axis=1) > peaks.max(axis=1) / 2
            peaks[growing & (np.abs(x @ K.T) > limit).any(axis=1)] = np.inf
        furthest: Floats = peaks.reshape(starts.shape).max(axis=1)[:, : model.plant_states]
        return furthest

    def _reach(self, P: Floats, deviations: float) -> Floats:
        """Return, by age, how far each state gets after an error of so many deviations."""
        with np.errstate(all="ignore"):
            peaks = self._peaks(deviations * self._errors(P))
            return np.maximum(peaks, deviations * self._spread(self._fresh))

    @cached_property
    def _likely_reach(self) -> Floats:
        return self._reach(self._fresh, _LIKELY_DEVIATIONS)

    @cached_property
    def likely_age(self) -> float:
        """The oldest news that the plant nearly always survives."""
        return _oldest(self._likely_reach < self._blueprint.state_limit)

    @cached_property
    def sure_age(self) -> float:
        """The same for the worst noise, and if the start, a push or a set point falls into it."""
        scenario, model = self._blueprint.scenario, self._blueprint.nominal
        wanted = np.abs(course_of(model, scenario.controller).x).max(axis=0)
        moves: list[ArrayLike | None] = [wanted, np.abs(model.x0) + model.initial.bound]
        moves += [change.setpoint for change in scenario.changes]
        shock = reduce(np.maximum, (np.abs(move) for move in moves if move is not None))
        shock = shock + self._after_pushes()
        P = self._fresh + np.diag((self._model.padded(shock) / _SURE_DEVIATIONS) ** 2)
        return _oldest(self._reach(P, _SURE_DEVIATIONS) + shock < self._blueprint.state_limit)

    def _after_pushes(self) -> Floats:
        """Return how far the scheduled pushes take each state, even if no packet is lost.

        That counts the steps that they blind, a filter that is slow to follow, and the wider bins.
        """
        model, settled, tracker = self._model, self._quantizer.filter, self._blueprint.tracker
        feedback, furthest = model.B @ self._blueprint.gain, np.zeros(model.plant_states)
        # One that comes between two packets has grown by the next.
        late = np.linalg.matrix_power(model.A, self._blueprint.every - 1)
        for push in pushes_of(self._blueprint.scenario, model):
            with np.errstate(all="ignore"):
                recovery = followed(settled, late @ push, tracker.zoom if tracker else None)
                x = late @ push
                peak = np.maximum(np.abs(push), np.abs(x))
                for error in recovery.remaining:
                    for _ in range(self._blueprint.every):
                        x, error = model.A @ x - feedback @ (x - error), model.A @ error
                        peak = np.maximum(peak, np.abs(x))
            coarser = (recovery.scales.max() - 1) * _LIKELY_DEVIATIONS * self._spread(self._fresh)
            furthest = np.maximum(furthest, peak[: model.plant_states] + coarser)
        return np.nan_to_num(furthest, nan=_LARGEST_SHOCK).clip(max=_LARGEST_SHOCK)

    # The decoder

    def backlog(self, outage: float) -> float:
        """Return the decoder's worst lag in steps after an outage, which later bits must mend."""
        blueprint, channel = self._blueprint, self._link.memoryless
        outage = self._packets_in(outage)
        if not outage or not blueprint.code_traits.has_memory:
            return outage * blueprint.every
        spare = self._link.capacity - blueprint.k
        if spare <= 0:
            return math.inf
        each = channel.packet_bits
        if channel.kind == "flip":
            each = math.ceil(math.log2((1 - channel.p) / max(channel.p, 1e-9)))
        deviation = math.sqrt(blueprint.n * each * channel.p * (1 - channel.p))
        if self._link.has_bursts:
            chain = self._link.chain
            deviation *= math.sqrt(max(1.0, 2 / (chain.good_to_bad + chain.bad_to_good) - 1))
        # With two deviations of bad luck: spare · t − 2 · deviation · √t covers the debt.
        root = (deviation + math.sqrt(deviation**2 + spare * (blueprint.k * outage + 2))) / spare
        return (outage + math.ceil(root**2) - 1) * blueprint.every

    def _packets_in(self, steps: float) -> float:
        """Return the most packets that are sent in so many steps."""
        return -(-steps // self._blueprint.every) if math.isfinite(steps) else steps

    def _is_mended(self, steps: int) -> bool:
        """Return whether the decoder gets across an outage, so that no bin is misplaced."""
        blueprint, lag = self._blueprint, self._packets_in(self.backlog(steps))
        outage = self._packets_in(steps)
        if not blueprint.code_traits.has_memory:
            return bool(blueprint.plain_code) or outage <= self._quantizer.bridged_steps
        if lag + blueprint.patience > blueprint.max_lag:
            return False
        if not blueprint.flips or not outage:
            return True
        settings, unknowns = blueprint.scenario.controller, (lag + 2) * blueprint.k
        trials = max(1, settings.search_budget // BRANCHES_PER_BRIDGE_TRIAL)
        clean = trials * (1 - self._link.p) ** unknowns
        bridged = clean >= _CLEAN_TRIALS and unknowns <= MOST_UNKNOWNS and lag <= REVISABLE_STEPS
        return bridged or outage * blueprint.k <= math.log2(settings.list_size)

    def blind_steps(self, outage: int) -> float:
        """Return the oldest that the news gets after an outage: infinity if it never returns."""
        blueprint = self._blueprint
        if self._is_mended(outage):
            return self.delay + self.backlog(outage)
        if self.is_stable:
            return float(AGES[-1])
        if blueprint.tracker is None:
            return math.inf
        # A fresh start, after which the bins must widen until they catch up with the plant.
        lost = self._packets_in(outage)
        blind = lost + REVISABLE_STEPS if blueprint.flips else max(lost, blueprint.max_lag)
        widening = (blueprint.scenario.quantizer.widening or 1) / LEVELS_PER_OCTAVE
        gaining = 1 - growth_bits(blueprint.packet_model.A) / widening
        packets = (blind + _RESTART_STEPS) / gaining if gaining > 0 else math.inf
        return self.delay + packets * blueprint.every

    @cached_property
    def plant_limit(self) -> Limit:
        """What the plant meets first."""
        reach, limit = self._likely_reach, self._blueprint.state_limit
        if self.likely_age == math.inf:
            reach = self._reach(self._fresh, _SURE_DEVIATIONS)
        first = reach[int((reach < limit).all(axis=1).argmin())]
        if self._input_room is not None and not np.isfinite(first).all():
            return "input limit"
        given = self._blueprint.scenario.plant.state_limit
        passed = given is not None and (first >= np.array(given)).any()
        return "state limit" if passed else "floating point"


def _input_room(blueprint: Blueprint) -> Floats | None:
    """Return how far each input can go either way, or None without limits.

    A range that is not symmetric counts from the input that holds the set point.
    """
    if (ends := blueprint.nominal.input_range) is None:
        return None
    holding = course_of(blueprint.nominal, blueprint.scenario.controller).u[0]
    middle = np.where(ends[0] == -ends[1], 0.0, holding)
    room: Floats = np.maximum(np.minimum(middle - ends[0], ends[1] - middle), 1e-50)
    return room


def _oldest(within: np.ndarray) -> float:
    """Return the last of `AGES` up to which all rows hold, or −1 if even fresh news will not do."""
    count = int(np.cumprod(within.all(axis=1)).sum())
    if count == len(AGES):
        return math.inf
    return float(AGES[count - 1]) if count else -1.0
