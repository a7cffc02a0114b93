"""All that the planner knows of a plant and its control law, whatever the link."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.errors import InputError
from treeloop.common.limits import MAX_STATES
from treeloop.common.links.directions import wait_of
from treeloop.common.planning.packets import between_packets, noise_between_packets
from treeloop.common.planning.sizing.bit_allocator import BitAllocator
from treeloop.common.planning.sizing.control_cost import ControlCost
from treeloop.common.planning.sizing.model_error import (
    with_disturbances,
    with_more_noise,
    with_wider_start,
)
from treeloop.common.planning.sizing.modulo import ModuloSizer
from treeloop.common.planning.sizing.zooming import SettledFilter, Span, ZoomSizer, sent_outputs
from treeloop.common.plant.kalman import kalman_correction, perfect_gains
from treeloop.common.plant.model import LinearModel, build_model
from treeloop.common.plant.modes import (
    MARGINAL_RADIUS,
    STABLE_RADIUS,
    check_observable,
    unreached_states,
)
from treeloop.common.plant.noise import per_component
from treeloop.common.plant.regulator import Regulator, build_regulator
from treeloop.common.scenario.schema import ControllerSettings, PlantSettings, Scenario

# How long the filter remembers a mode that no noise drives. A longer memory costs less while all
# is quiet, and is slower to follow a push. A thousand steps is the length that plans are made for.
_FORGETTING_STEPS = 1000
_LOOKAHEAD_STEPS = 64  # the longest gap after which a bin is placed; longer ones count as this one


@lru_cache(maxsize=32)
def _model_of(plant_json: str, wait_s: float) -> LinearModel:
    model = build_model(PlantSettings.model_validate_json(plant_json, strict=False), wait_s)
    check_observable(model)
    return model


paper_sizer = lru_cache(maxsize=8)(ModuloSizer)


def nominal_model(scenario: Scenario, wait_s: float = 0.0) -> LinearModel:
    """Return the model as it is written: the same object for the same plant, as a cache's key."""
    return _model_of(scenario.plant.model_dump_json(exclude_none=True, exclude={"options"}), wait_s)


def analysis_of(scenario: Scenario) -> "PlantAnalysis":
    """Return the analysis of the scenario's plant and law. It is kept, as studies ask often."""
    controller, model = scenario.controller, nominal_model(scenario)
    keys = {"gain", "Q", "R", "integral", "model_error", "start_error"}
    law = controller.model_dump_json(include=keys)
    pretended = scenario.quantizer.pretended_noise or _pretended_noise(model)
    ideal = _analysis_of(model, law, pretended, bool(controller.laws), controller.traits.holds)
    wait_s = wait_of(scenario)
    if not wait_s and scenario.code.spacing == 1:
        return ideal
    waiting = nominal_model(scenario, wait_s) if wait_s else model
    return _with_timing(ideal, waiting, scenario.code.spacing)


@lru_cache(maxsize=32)
def _with_timing(ideal: "PlantAnalysis", nominal: LinearModel, every: int) -> "PlantAnalysis":
    """Return the same filter and law, for the input delay of `nominal` and fewer packets."""
    model = replace(ideal.model, input_delay=nominal.input_delay, handover=nominal.handover)
    kept = ideal.regulator, ideal.pretended, ideal.stands_in
    return PlantAnalysis(nominal, model, *kept, every, ideal)


@lru_cache(maxsize=8)
def _analysis_of(
    nominal: LinearModel, law_json: str, pretended: tuple[float, ...], own_law: bool, holds: bool
) -> "PlantAnalysis":
    settings = ControllerSettings.model_validate_json(law_json, strict=False)
    regulator = build_regulator(nominal, settings, stands_in=own_law)
    error = per_component(settings.model_error or (0.0,), nominal.states)
    start = per_component(settings.start_error or (0.0,), nominal.states)
    model = with_wider_start(with_more_noise(nominal, error), start)
    analysis = PlantAnalysis(nominal, model, regulator, pretended, own_law or holds)
    fits = nominal.states + nominal.outputs <= MAX_STATES
    if settings.integral and not fits:
        raise InputError(
            f"controller.integral: adds a state for each output, and the limit is {MAX_STATES}"
        )
    if not (settings.integral or (error.any() and fits)):
        return analysis
    model = with_disturbances(model, analysis.perfect)
    regulator = regulator.for_filter(model, bool(settings.integral))
    return PlantAnalysis(nominal, model, regulator, pretended, own_law or holds)


@lru_cache(maxsize=8)
def _pretended_noise(model: LinearModel) -> tuple[float, ...]:
    """Return noise to assume for undriven modes on the unit circle, which a filter would ignore.

    It is as much as makes the filter forget in a thousand steps.
    """
    sources = model.G * model.process.bound
    if not sources.any():
        size = np.maximum(np.abs(model.x0), model.initial.bound).max()
        return (float(f"{1e-5 * max(size, model.sensor_bound.max()) or 1e-6:.2g}"),)
    radii, states = unreached_states(model.A, sources)
    if not ((radii >= STABLE_RADIUS) & (radii <= MARGINAL_RADIUS)).any():
        return (0.0,)
    # As if these states were as little known as any other, in case that a push moves them.
    W = model.process_covariance
    P = np.diag(np.maximum(model.initial.variance, states * W.diagonal().max()))
    for _ in range(_FORGETTING_STEPS):
        corrected = kalman_correction(P, model.C, model.sensor_covariance).covariance
        P = model.A @ corrected @ model.A.T + W
    return tuple(float(f"{std:.2g}") for std in states * np.sqrt(P.diagonal() / _FORGETTING_STEPS))


class PlantAnalysis:
    """A plant with its law: the cost of an error, the ideal filter, and the sizing of bins."""

    def __init__(
        self,
        nominal: LinearModel,
        model: LinearModel,
        regulator: Regulator,
        pretended: tuple[float, ...],
        stands_in: bool,
        every: int = 1,
        ideal: "PlantAnalysis | None" = None,
    ) -> None:
        """Take the model as it is written, and the filter's, which allows for errors in that.

        The regulator may be one that only `stands_in` for a law whose cost has no formula here.
        A packet is sent at `every` so many steps. `ideal` is the analysis for a perfect link, which
        has a packet at each step and needs no wait, unless this is that one.
        """
        self.nominal, self.model, self.regulator = nominal, model, regulator
        self.pretended, self.stands_in = pretended, stands_in
        self._pretended = np.diag(model.padded(per_component(pretended, nominal.states)) ** 2)
        self.W = model.process_covariance + self._pretended
        self.every, self.ideal = every, ideal or self
        self.packet_model = between_packets(model, every)
        self.packet_W = noise_between_packets(model.A, self.W, every)
        self.zoom_sizer = ZoomSizer(self.packet_model, self.packet_W)
        self.radius = spectral_radius(self.packet_model.A)
        self._allocators: dict[Span, BitAllocator] = {}

    @cached_property
    def cost(self) -> ControlCost:
        W = self.W
        if extra := self.model.disturbances:
            W = np.pad(self.nominal.process_covariance, (0, extra)) + self._pretended
        return ControlCost(self.model, self.every, self.perfect, self.regulator, W, self.stands_in)

    @cached_property
    def perfect_gains(self) -> Floats:
        """The filter's gain at each step, if it gets every measurement unquantized."""
        return perfect_gains(self.model, self.W) if self.ideal is self else self.ideal.perfect_gains

    @cached_property
    def perfect(self) -> SettledFilter:
        """The filter on every useful output, with bins too fine to matter."""
        model, spread = self.packet_model, self.packet_W
        for _ in range(model.states - 1):
            spread = model.A @ spread @ model.A.T / max(1.0, self.radius**2) + self.packet_W
        sent = sent_outputs(np.abs(model.C).max(axis=1)) or (0,)
        scale = np.sqrt(np.abs(((model.C @ spread) * model.C).sum(axis=1)))[list(sent)] + 1e-50
        for fineness in (1e-6, 1e-4, 1e-2):
            if settled := self.zoom_sizer.settle(sent, fineness * scale):
                return settled
        raise InputError(
            "plant.C: the plant is too ill-conditioned: an unstable mode can barely be observed, "
            "and no Kalman filter is stable. Add an output that shows it, or rescale the plant"
        )

    @cached_property
    def perfect_curves(self) -> Floats:
        """The cost at each age of the news, from a sensor that filters every measurement."""
        return self.cost.curves(self.ideal.perfect.update.covariance)

    def allocator(self, span: Span) -> BitAllocator:
        """Return the sharing of bits among the sensors, for ranges that follow this rule."""
        if span not in self._allocators:
            self._allocators[span] = BitAllocator(self.zoom_sizer, self.cost, self.perfect, span)
        return self._allocators[span]

    @cached_property
    def _lookahead(self) -> tuple[Floats, Floats]:
        """C Aᵈ for each d, and the variance that the noise of d packets adds to each output."""
        rows, added = [self.model.C], [self.model.sensor_covariance.diagonal()]
        while len(rows) < _LOOKAHEAD_STEPS and np.abs(rows[-1]).max() < 1e50:
            added.append(added[-1] + ((rows[-1] @ self.packet_W) * rows[-1]).sum(axis=1))
            rows.append(rows[-1] @ self.packet_model.A)
        return np.array(rows), np.array(added)

    def deviations(self, settled: SettledFilter) -> Floats:
        """Return each output's deviation from its prediction, after 0, 1, … lost packets."""
        rows, added = (each[:, list(settled.sent)] for each in self._lookahead)
        variances: Floats = np.abs(((rows @ settled.predicted) * rows).sum(axis=2)) + added
        return np.sqrt(variances)

    def shifts(self, settled: SettledFilter, errors: Floats) -> Floats:
        """Return the same for the worst of these errors in the predicted state, without noise."""
        shifts: Floats = np.abs(self._lookahead[0][:, list(settled.sent)] @ errors.T).max(axis=2)
        return shifts
