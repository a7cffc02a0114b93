"""The penalty and the floor that a scenario is predicted to have, once its loop has settled."""

import math
from dataclasses import dataclass, replace

import numpy as np

from common.arrays import Floats
from common.planning.blueprint import Blueprint
from common.planning.prediction.forecast import NOMINAL_STEPS, Forecast
from common.plant import disturbances
from common.plant.model import LinearModel
from common.scenario.schema import Scenario
from common.streams import Uniforms
from controller.receiver import filter_for
from treeloop.reliability import Links, finite_moments, growth_bits, noisy_part
from treeloop.studies.design.verdicts import Guarantee

_BEYOND_MEANING = 1e9  # a penalty this large stands for a plant that is lost
_MEASURED_STEPS = 1200  # the ellipsoid is not linear, and its error has no closed form
_NEVER_MISPLACED = 1e-6  # a step


@dataclass(frozen=True)
class Prediction:
    mean: float | None = None
    """None where it is not finite."""
    typical: float | None = None
    """Without the events that most runs of the scenario's length miss. None if they are lost."""
    rank: float = math.inf
    """Without the events that a large study misses."""


def _meaningful(penalty: float) -> float | None:
    return penalty if 0 <= penalty < _BEYOND_MEANING else None


def _within_the_run(scenario: Scenario) -> Scenario:
    """Without what is scheduled for after its last step."""
    steps, updates = scenario.steps, dict[str, object]()
    if not steps:
        return scenario
    for title, link in (("channel", scenario.channel), ("command", scenario.command)):
        if link is not None:
            outages = [(at, min(length, steps - at)) for at, length in link.outages if at < steps]
            updates[title] = link.model_copy(update={"outages": tuple(outages)})
    changes = tuple(change for change in scenario.changes if change.step < steps)
    return scenario.model_copy(update=updates | {"changes": changes})


def _error_of(blueprint: Blueprint) -> Floats | None:
    """The covariance of a filter's error on a lossless link, from a short run. None if it fails."""
    model, filter_, sent = blueprint.model, filter_for(blueprint), list(blueprint.quantizer.sent)
    x, belief, errors = model.x0, filter_.initial(), []
    for w, v in zip(*disturbances.noise(model, Uniforms(), 0, 0, _MEASURED_STEPS), strict=True):
        if not (np.abs(x) < blueprint.state_limit).all():
            return None
        symbol = blueprint.lattice.quantize((model.C @ x + v)[sent].tolist())
        belief = filter_.correct(belief, symbol)
        errors.append(x - belief.mean)
        u = -blueprint.gain @ belief.mean
        x, belief = model.move(x, u) + w, filter_.predict(belief, u)
    settled = np.array(errors[_MEASURED_STEPS // 20 :])
    covariance: Floats = settled.T @ settled / len(settled)
    return covariance


class Predictor:
    """For the schemes of one scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = _within_the_run(scenario)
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
        if self._scenario.channel.class_name:
            return Prediction()
        forecast, growth = self._forecast("tree"), growth_bits(noisy_part(model))
        bounded = links.silence > 2 * growth + 1e-9
        return Prediction(
            _meaningful(forecast.floor(n)) if bounded else None,
            _meaningful(forecast.floor(n, typical=True)),
        )

    @np.errstate(all="ignore")
    def penalty(self, blueprint: Blueprint, judge: Guarantee, links: Links) -> Prediction:
        scheme, endurance = judge.scheme, judge.endurance
        if scheme is None or endurance is None:
            return Prediction()
        forecast = self._forecast(blueprint.scenario.code.kind)
        if blueprint.estimator == "ellipsoid":
            scheme = replace(scheme, offer=replace(scheme.offer, measured=_error_of(blueprint)))
        sure_bins = endurance.is_stable or not judge.doubt
        rank = forecast.rank(scheme, sure_bins)
        if self._scenario.channel.class_name:
            return Prediction(rank=rank)
        misplaced = 0.0 if sure_bins else forecast.wrong_bins(scheme)
        if misplaced * self.steps > 0.5 or forecast.typical_age(scheme) > endurance.likely_age:
            return Prediction(rank=rank)
        bounded = finite_moments(blueprint, links) > 1 + 1e-9 and misplaced < _NEVER_MISPLACED
        return Prediction(
            _meaningful(forecast.penalty(scheme)) if bounded else None,
            _meaningful(forecast.penalty(scheme, typical=True)),
            rank,
        )
