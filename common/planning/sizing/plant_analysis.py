"""All that the planner knows of a plant and its control law, whatever the link."""

from functools import cached_property, lru_cache

import numpy as np

from common.arrays import Floats, spectral_radius
from common.errors import InputError
from common.planning.sizing.bit_allocator import BitAllocator
from common.planning.sizing.control_cost import ControlCost
from common.planning.sizing.modulo import ModuloSizer
from common.planning.sizing.zooming import SettledFilter, ZoomSizer
from common.plant.kalman import kalman_correction
from common.plant.model import LinearModel, build_model
from common.plant.modes import MARGINAL_RADIUS, STABLE_RADIUS, check_observable, unreached_states
from common.plant.noise import per_component
from common.plant.regulator import Regulator, build_regulator
from common.scenario.schema import ControllerSettings, PlantSettings, Scenario

_FORGETTING_STEPS = 1000
_LOOKAHEAD_STEPS = 64


def _json(plant: PlantSettings) -> str:
    return plant.model_dump_json(exclude_none=True, exclude={"options"})


@lru_cache(maxsize=8)
def _model_of(plant_json: str) -> LinearModel:
    model = build_model(PlantSettings.model_validate_json(plant_json, strict=False))
    check_observable(model)
    return model


paper_sizer = lru_cache(maxsize=8)(ModuloSizer)


def plant_of(scenario: Scenario) -> tuple[LinearModel, ModuloSizer]:
    """The model and the paper's quantizers for it."""
    model = _model_of(_json(scenario.plant))
    return model, paper_sizer(model)


def analysis_of(scenario: Scenario) -> "PlantAnalysis":
    """Studies ask for the same one again and again."""
    law = scenario.controller.model_dump_json(include={"gain", "Q", "R"})
    model = _model_of(_json(scenario.plant))
    pretended = scenario.quantizer.pretended_noise or _pretended_noise(model)
    return _analysis_of(model, law, pretended)


@lru_cache(maxsize=8)
def _analysis_of(
    model: LinearModel, law_json: str, pretended: tuple[float, ...]
) -> "PlantAnalysis":
    settings = ControllerSettings.model_validate_json(law_json, strict=False)
    return PlantAnalysis(model, build_regulator(model, settings), pretended)


@lru_cache(maxsize=8)
def _pretended_noise(model: LinearModel) -> tuple[float, ...]:
    """For modes on the unit circle that no noise drives, which a Kalman filter stops watching.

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
        P = (
            model.A @ kalman_correction(P, model.C, model.sensor_covariance).covariance @ model.A.T
            + W
        )
    return tuple(float(f"{std:.2g}") for std in states * np.sqrt(P.diagonal() / _FORGETTING_STEPS))


class PlantAnalysis:
    def __init__(
        self, model: LinearModel, regulator: Regulator, pretended: tuple[float, ...]
    ) -> None:
        self.model, self.regulator, self.pretended = model, regulator, pretended
        std = per_component("quantizer.pretended_noise", pretended, model.states, "state")
        self.W = model.process_covariance + np.diag(std**2)
        self.zoom_sizer = ZoomSizer(model, self.W)
        self.radius = spectral_radius(model.A)
        self._ladders: dict[bool, BitAllocator] = {}

    @cached_property
    def cost(self) -> ControlCost:
        return ControlCost(self.model, self.regulator, self.W)

    @cached_property
    def perfect(self) -> SettledFilter:
        """The filter on every useful output, with bins too fine to matter."""
        model, spread = self.model, self.W
        for _ in range(model.states - 1):
            spread = model.A @ spread @ model.A.T / max(1.0, self.radius**2) + self.W
        sent = tuple(np.flatnonzero(model.C.any(axis=1)).tolist()) or (0,)
        scale = np.sqrt(np.abs(((model.C @ spread) * model.C).sum(axis=1)))[list(sent)] + 1e-50
        for fineness in (1e-6, 1e-4, 1e-2):
            if observed := self.zoom_sizer.observe(sent, fineness * scale):
                return observed
        raise InputError(
            "plant.C: the plant is too ill-conditioned: an unstable mode can barely be observed, "
            "and no Kalman filter is stable. Add an output that shows it, or rescale the plant"
        )

    @cached_property
    def perfect_curves(self) -> Floats:
        return self.cost.curves(self.perfect.update.covariance)

    def ladder(self, worst_case: bool) -> BitAllocator:
        if worst_case not in self._ladders:
            self._ladders[worst_case] = BitAllocator(
                self.zoom_sizer, self.cost, self.perfect, worst_case
            )
        return self._ladders[worst_case]

    @cached_property
    def _lookahead(self) -> tuple[Floats, Floats]:
        """C Aᵈ for each d, and the variance that d steps of noise add to each output."""
        rows, added = [self.model.C], [self.model.sensor_covariance.diagonal()]
        while len(rows) < _LOOKAHEAD_STEPS and np.abs(rows[-1]).max() < 1e50:
            added.append(added[-1] + ((rows[-1] @ self.W) * rows[-1]).sum(axis=1))
            rows.append(rows[-1] @ self.model.A)
        return np.array(rows), np.array(added)

    def deviations(self, observed: SettledFilter) -> Floats:
        """Of each measurement from its prediction, after 0, 1, 2, … steps without news."""
        rows, added = (each[:, list(observed.sent)] for each in self._lookahead)
        deviations: Floats = np.sqrt(
            np.abs(((rows @ observed.predicted) * rows).sum(axis=2)) + added
        )
        return deviations
