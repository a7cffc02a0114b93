"""How far the true plant strays from its model, measured in a pilot run on a perfect link.

The filter and the bins then allow for further process noise, `controller.model_error`, and for
further doubt about the first state, `controller.start_error`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import RunError
from treeloop.common.laws.choice import build_law
from treeloop.common.laws.ideal_loop import IdealLoop, IdealSensor
from treeloop.common.planning.choice import policy
from treeloop.common.planning.choice.constraints import quantizer_kind
from treeloop.common.planning.prediction.short_run import costs_of_a_short_run
from treeloop.common.planning.sizing.plant_analysis import PlantAnalysis, analysis_of, nominal_model
from treeloop.common.planning.sizing.zooming import DEVIATIONS
from treeloop.common.plant import disturbances
from treeloop.common.plant.dynamics import Dynamics
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import STABLE_RADIUS, unreached_states
from treeloop.common.plant.targets import course_of
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.schema import Change, Scenario
from treeloop.common.streams import Uniforms

_SEED = 0  # a plan must not depend on the scenario's seed


class ModelErrors(NamedTuple):
    """The keys of `[controller]` that a pilot fills in."""

    model_error: tuple[float, ...] | None
    start_error: tuple[float, ...] | None

    @classmethod
    def of(cls, scenario: Scenario) -> "ModelErrors":
        return cls(scenario.controller.model_error, scenario.controller.start_error)

    @property
    def any(self) -> bool:
        return any(size for each in self for size in each or ())

    def given_to(self, scenario: Scenario) -> Scenario:
        """Return the scenario with these errors. A `start_error` of its own stays."""
        kept = self._replace(start_error=scenario.controller.start_error or self.start_error)
        controller = scenario.controller.model_copy(update=kept._asdict())
        return scenario.model_copy(update={"controller": controller})


_NONE = ModelErrors((0.0,), None)


def needs_pilot(scenario: Scenario) -> bool:
    """Return whether the plant may stray, and the scenario leaves open what to do about it.

    The paper's scheme stays as it is printed, and given bins were sized for a given filter.
    """
    plant, quantizer = scenario.plant, scenario.quantizer
    settled = scenario.controller.model_error or quantizer.bin_width or quantizer.pretended_noise
    if settled or plant.external or quantizer_kind(scenario) == "modulo":
        return False
    lasting = any(change.load or change.push for change in _lasting_changes(scenario))
    return bool(plant.class_name or plant.actual or lasting)


def with_model_error(scenario: Scenario, run_classes: bool = True) -> Scenario:
    """Return the scenario with the `ModelErrors` to plan for, if it needs any.

    If the pilot would run a user's class and may not, the plant is taken to follow its model.
    """
    if not needs_pilot(scenario):
        return scenario
    has_classes = scenario.plant.class_name or scenario.controller.class_name
    if has_classes and not run_classes:
        return _NONE.given_to(scenario)
    try:
        with np.errstate(all="ignore"):
            return _errors(scenario).given_to(scenario)
    except RunError:  # of a class that fails at once. So it will in the run, which says where
        return _NONE.given_to(scenario)


def _errors(scenario: Scenario) -> ModelErrors:
    """Return the errors to plan for: none, unless a run shows that they help.

    A filter that expects them steers the plant otherwise, so they are measured again with that.
    """
    first = _Pilot(_NONE.given_to(scenario))
    if not first.errors.any or first.is_as_expected:
        return _NONE
    second = _Pilot(first.errors.given_to(scenario))
    if first.holds_plant and not second.holds_plant:
        return _NONE
    found = second.errors if second.holds_plant else first.errors
    has_bins = not scenario.code.traits.sends_floats
    if has_bins and first.would_overrun_bins:
        return found
    return _cheapest(scenario, [_NONE, found._replace(start_error=None), found])


def _cheapest(scenario: Scenario, choices: list[ModelErrors]) -> ModelErrors:
    """Return the errors that cost least over the scenario's links. A tie goes to the first."""
    scenario = scenario.model_copy(update={"changes": _lasting_changes(scenario)})
    tried = {each: each.given_to(scenario) for each in choices}
    costs = {
        each: costs_of_a_short_run(tried[each], on_the_true_plant=True).mean() for each in tried
    }
    return next(each for each in costs if costs[each] <= policy.TIE * min(costs.values()))


def _lasting_changes(scenario: Scenario) -> tuple[Change, ...]:
    """Return the set points, the loads, and the pushes of states that no input can bring back.

    Any other push is over in a few steps, and zooming deals with it. Long pauses are cut short.
    """
    changes = [each for each in scenario.changes if each.setpoint or each.load or each.push]
    if not changes:
        return ()
    model = nominal_model(scenario)
    radii, unreached = unreached_states(model.A, model.B)
    stays = unreached & (radii >= STABLE_RADIUS).any()
    kept, step, before = [], 0, 0
    for change in sorted(changes, key=lambda change: change.step):
        jump = stays * np.array(change.push or 0.0)
        if change.setpoint or change.load or jump.any():
            step, before = step + min(change.step - before, policy.PILOT_PAUSE_STEPS), change.step
            push = tuple(jump.tolist()) if jump.any() else None
            kept.append(Change(step=step, setpoint=change.setpoint, load=change.load, push=push))
    return tuple(kept)


class _Pilot:
    """One run of the scenario's own plant, filter and law."""

    def __init__(self, scenario: Scenario) -> None:
        self._analysis = analysis = analysis_of(scenario).ideal
        scenario = scenario.model_copy(update={"changes": _lasting_changes(scenario)})
        last = max((change.step for change in scenario.changes), default=0)
        steps = max(last + policy.PILOT_PAUSE_STEPS, len(scenario.controller.reference or ()))
        steps = min(max(steps, policy.PILOT_STEPS), policy.MOST_PILOT_STEPS)
        x, u, y, self._innovations = _run(scenario, analysis, steps)
        model = analysis.nominal
        resting = course_of(model, scenario.controller).resting_input(model)
        self._misread, self._stray = _strays(model, x[: len(y)], u[: len(y)], y, resting)
        distances, steps = np.abs(x).max(axis=1), len(x)
        grown = policy.PILOT_LOST_GROWTH * distances[: max(steps // 2, last + 1)].max()
        within = np.abs(x) <= np.minimum(scenario.plant.state_limit or np.inf, 1e50)
        self.holds_plant = bool(within.all() and distances.max() <= (grown or np.inf))

    @property
    def is_as_expected(self) -> bool:
        """Whether the innovations are no larger than the filter expects of its own noise."""
        if not self.holds_plant:
            return False
        as_usual = (
            np.sqrt((self._surprises**2).mean(axis=0)).max() <= policy.EXPECTED_INNOVATION_RMS
        )
        return bool(as_usual and self._surprises.max() <= policy.EXPECTED_INNOVATION)

    @property
    def would_overrun_bins(self) -> bool:
        """Whether a quantizer that is sized for the filter's own noise would keep escaping."""
        if not self.holds_plant:
            return True
        beyond = (self._surprises > DEVIATIONS).any(axis=1)
        return bool(beyond.mean() >= policy.STEADY_ESCAPE_SHARE)

    @cached_property
    def _surprises(self) -> Floats:
        """The size of each innovation, in the filter's own deviations."""
        model, perfect = self._analysis.model, self._analysis.perfect
        sent, P, expected = list(perfect.sent), np.diag(model.initial.variance), []
        for gain in self._analysis.perfect_gains[: len(self._innovations)]:
            expected.append(perfect.deviation(P))
            P = model.A @ (P - gain @ model.C @ P) @ model.A.T + self._analysis.W
        expected += [perfect.deviation(perfect.predicted)] * (
            len(self._innovations) - len(expected)
        )
        sizes: Floats = np.abs(self._innovations[:, sent]) / np.maximum(expected, expected[-1])
        return sizes

    @property
    def errors(self) -> ModelErrors:
        """A deviation for each state that covers its largest stray, and the first misreading.

        Of a run that loses the plant only the start counts, before its size swamps all else.
        """
        stray = self._stray if self.holds_plant else self._stray[: policy.PILOT_START_STEPS]
        start = _peaks(self._misread[:1])
        return ModelErrors(_peaks(stray / policy.STRAY_DEVIATIONS), start if any(start) else None)


def _run(scenario: Scenario, analysis: PlantAnalysis, steps: int) -> tuple[Floats, ...]:
    """Return the states, inputs, measurements and innovations of the loop on a perfect link.

    It ends where a user's class fails, as one does whose table covers only the scenario's steps.
    """
    loop = IdealLoop(
        Dynamics.of(scenario.plant, analysis.nominal),
        IdealSensor.like(scenario, analysis.perfect_gains),
        build_law(scenario, analysis.model, analysis.regulator),
        Timetable(scenario, analysis.nominal),
        _SEED,
    )
    seen: list[tuple[Floats, Floats]] = []
    loop.watch = lambda y, innovation: seen.append((y, innovation))
    try:
        path = loop.run(0, steps)
    except RunError:
        if len(seen) <= 2:
            raise
        return _run(scenario, analysis, len(seen) - 1)
    return *path, *(np.array(each) for each in zip(*seen, strict=True))


def _peaks(rows: Floats) -> tuple[float, ...]:
    """Return the largest finite size in each column, to two digits."""
    peaks = np.abs(np.nan_to_num(rows, posinf=0.0, neginf=0.0)).max(axis=0, initial=0.0)
    return tuple(float(f"{min(peak, 1e50):.2g}") for peak in peaks)


def _strays(
    model: LinearModel, x: Floats, u: Floats, y: Floats, resting: Floats
) -> tuple[Floats, Floats]:
    """Return by how much each state is misread, and how far each step ends from the model's.

    A sensor that is off counts as a state that is off, by as much as would explain its reading.
    """
    w, v = disturbances.noise(model, Uniforms(), _SEED, 0, len(x))
    misread = (y - v - x @ model.C.T) @ model.C_inverse.T
    x = x + misread
    delayed = np.vstack([np.tile(resting, (model.input_delay, 1)), u])
    acting = np.hstack([delayed[i : i + len(x)] for i in range(model.driving_steps)])
    stray = x[1:] - (x @ model.A.T + acting @ model.drive.T + w)[:-1]
    rounding = 1e-9 * (np.abs(x) @ np.abs(model.A).T + np.abs(w)).max(axis=0)
    misread, stray = (np.where(np.abs(each) > rounding, each, 0.0) for each in (misread, stray))
    return misread, stray
