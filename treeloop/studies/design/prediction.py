"""The penalty and the floor that a scenario is predicted to have, once its loop has settled."""

import math
from dataclasses import dataclass, replace

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.links.directions import Links
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.prediction.forecast import NOMINAL_STEPS, Forecast
from treeloop.common.plant import disturbances
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import growth_bits, noisy_part
from treeloop.common.scenario.schema import Scenario
from treeloop.common.streams import Uniforms
from treeloop.controller.receiver import filter_for
from treeloop.observer.quantizer import Quantizer
from treeloop.scoring.heavy_tails import finite_moments
from treeloop.studies.design.scope import without_formula, without_scheme_formula
from treeloop.studies.design.verdicts import Guarantee

_BEYOND_MEANING = 1e9  # a penalty this large stands for a plant that is lost
_MEASURED_STEPS = 1200  # enough to measure a variance to about 4%, in a fraction of a second
_NEVER_MISPLACED = 1e-6  # of the steps: a rarer misplaced bin does not show in a usual study


@dataclass(frozen=True)
class Prediction:
    mean: float | None = None
    """The mean penalty, or None where it is not finite."""
    typical: float | None = None
    """The penalty without the events that most runs miss, or None if most lose the plant."""
    rank: float = math.inf
    """The penalty without the events that even a large study misses."""


def _meaningful(penalty: float) -> float | None:
    return penalty if 0 <= penalty < _BEYOND_MEANING else None


def _error_of(blueprint: Blueprint) -> Floats | None:
    """Measure a filter's error covariance in a short run without losses. None if it diverges."""
    scheme = blueprint.scheme
    model, filter_, quantizer = scheme.packet_model, filter_for(scheme), Quantizer(scheme)
    x, u, belief, errors = model.x0, np.zeros(model.inputs), filter_.initial(), []
    gain = blueprint.gain
    if model is not (stepwise := blueprint.model):  # the error is the same under any inputs
        closed = np.linalg.matrix_power(stepwise.A - stepwise.B @ gain, blueprint.every)
        gain = np.linalg.pinv(model.B) @ (model.A - closed)

    def driving(steps: int) -> list[float]:
        return list(u)

    noise = disturbances.noise(model, Uniforms(), 0, 0, _MEASURED_STEPS)
    for number, (w, v) in enumerate(zip(*noise, strict=True)):
        if not (np.abs(x[: model.plant_states]) < blueprint.state_limit).all():
            return None
        y, step = (model.C @ x + v).tolist(), number * blueprint.every
        belief = filter_.correct(belief, quantizer.quantize(y, step, driving))
        errors.append(x - belief.mean)
        u = -gain @ belief.mean
        x, belief = model.move(x, u) + w, filter_.predict(belief, u)
    settled = np.array(errors[_MEASURED_STEPS // 20 :])
    return settled.T @ settled / len(settled)


class Predictor:
    """Predicts the penalty and the floor of any scheme for one scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.steps = scenario.steps or NOMINAL_STEPS
        self._forecasts: dict[str, Forecast] = {}

    def _forecast(self, code_kind: str) -> Forecast:
        if code_kind not in self._forecasts:
            code = self._scenario.code.model_copy(update={"kind": code_kind})
            scenario = self._scenario.model_copy(update={"code": code})
            self._forecasts[code_kind] = Forecast(scenario, self.steps)
        return self._forecasts[code_kind]

    @np.errstate(all="ignore")
    def floor(self, model: LinearModel, n: int, links: Links) -> Prediction:
        """Return the penalty with unlimited bits on these links."""
        if without_formula(self._scenario):
            return Prediction()
        forecast, growth = self._forecast("tree"), growth_bits(noisy_part(model))
        bounded = links.silence > 2 * growth + 1e-9
        return Prediction(
            _meaningful(forecast.floor(n)) if bounded else None,
            _meaningful(forecast.floor(n, typical=True)),
        )

    @np.errstate(all="ignore")
    def penalty(self, blueprint: Blueprint, guarantee: Guarantee, links: Links) -> Prediction:
        """Return a scheme's penalty, without any figure that is infinite or loses the plant."""
        scheme, endurance = guarantee.scheme, guarantee.endurance
        if scheme is None or endurance is None:
            return Prediction()
        forecast = self._forecast(blueprint.scenario.code.kind)
        if not blueprint.estimator_traits.has_error_formula:
            quantizer = replace(scheme.quantizer, measured=_error_of(blueprint))
            scheme = replace(scheme, quantizer=quantizer)
        sure_bins = endurance.is_stable or not guarantee.doubt
        rank = forecast.rank(scheme, sure_bins)
        if without_scheme_formula(blueprint.scenario):
            return Prediction(rank=rank)
        misplaced = 0.0 if sure_bins else forecast.wrong_bins(scheme)
        if (
            misplaced * self.steps > blueprint.every / 2
            or forecast.typical_age(scheme) > endurance.likely_age
        ):
            return Prediction(rank=rank)
        bounded = finite_moments(blueprint, links) > 1 + 1e-9 and misplaced < _NEVER_MISPLACED
        return Prediction(
            _meaningful(forecast.penalty(scheme)) if bounded else None,
            _meaningful(forecast.penalty(scheme, typical=True)),
            rank,
        )
