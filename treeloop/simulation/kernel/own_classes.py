"""A user's plant and law in the kernel, which calls back to the engine's own objects for them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from treeloop.common.arrays import Floats, Integers
from treeloop.common.laws.law import View
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant.dynamics import Dynamics
from treeloop.common.plant.timetable import Timetable
from treeloop.controller.steering import view_grid

from .loop import Parts
from .scoring.reference import IdealLoop
from .structs import fill

Hook = Callable[[int], None]  # is called with the step


class OwnClasses:
    """Gives a loop of the kernel new instances of the scenario's classes, for one run."""

    def __init__(self, blueprint: Blueprint, timetable: Timetable) -> None:
        self._blueprint, self._timetable = blueprint, timetable
        self._grid = view_grid(blueprint)

    @contextmanager
    def in_loop(self, loop: Parts | IdealLoop, waits: bool, made: Integers) -> Iterator[None]:
        """Have the loop call the classes while the context lasts.

        That of a perfect link never `waits`. `made` names, for each step of the run, the newest
        command that has arrived.
        """
        scenario, analysis = self._blueprint.scenario, self._blueprint.analysis
        of_plant: dict[str, Hook] = {}
        of_law: dict[str, Hook] = {}
        if scenario.plant.class_name:
            nominal = (analysis if waits else analysis.ideal).nominal
            of_plant = _plant_hooks(loop, Dynamics.of(scenario.plant, nominal))
        if scenario.controller.class_name:
            of_law = {"hook": self._law_hook(loop, waits, made)}
        try:
            fill(loop.plant, **{name: id(hook) for name, hook in of_plant.items()})
            fill(loop.law, **{name: id(hook) for name, hook in of_law.items()})
            yield
        finally:  # the hooks are about to be freed
            fill(loop.plant, **dict.fromkeys(of_plant, 0))
            fill(loop.law, **dict.fromkeys(of_law, 0))

    def _law_hook(self, loop: Parts | IdealLoop, waits: bool, made: Integers) -> Hook:
        law, course_at = self._blueprint.law(waits), self._timetable.course
        model, settings, seen = law.model, _fields(loop.law), _fields(loop.seen)
        view = View(
            seen["state"][: model.states], seen["y"][: 0 if law.predicts else model.outputs]
        )
        grid = self._grid if isinstance(loop, Parts) else None
        acting = _fields(loop.controller)["acting"][:, : model.inputs]
        aimed_step, planned = settings["aimed_step"], settings["planned"]
        usual, later = int(settings["waiting"]), settings["later"]
        last = _fields(loop.model)["last"]
        least, most = (int(_fields(loop.controller)[key]) for key in ("least_lead", "most_lead"))
        counts = _inputs_needed(made, range(least, most + 1), int(settings["steps"]))
        planned[:] = 0.0

        def plan(step: int) -> None:
            waiting = [acting[(step + each) & int(last)] for each in range(usual + int(later))]
            course = course_at(int(aimed_step))
            inputs = law.plan(view.rounded(grid), course, step, waiting, counts[step] - int(later))
            planned[: len(inputs)] = inputs

        return plan


def _fields(record: object) -> dict[str, Floats]:
    """Return a view of each field of a record. It follows what the kernel writes there."""
    array = np.asarray(record)
    return {name: array[name] for name in array.dtype.names or ()}


def _plant_hooks(loop: Parts | IdealLoop, plant: Dynamics) -> dict[str, Hook]:
    model, fields = plant.model, _fields(loop.plant)
    x, y = fields["x"][: model.states], fields["y"][: model.outputs]
    inputs = fields["driving"][: model.driving_steps * model.inputs]

    def advance(step: int) -> None:
        x[:] = plant.advance(x, inputs, None)  # the kernel has added the load

    def measure(step: int) -> None:
        y[:] = plant.outputs(x)

    return {"advance_hook": advance} | ({"measure_hook": measure} if plant.has_own_sensor else {})


def _inputs_needed(made: Integers, leads: range, most: int) -> Sequence[int]:
    """Return how many inputs of each step's plan will ever be used, up to the `most` that it has.

    Predicting the others would take a copy of the class and several calls, at every step.
    """
    counts, arrived = np.full(len(made), len(leads)), np.flatnonzero(made >= 0)
    np.maximum.at(counts, made[arrived], arrived - made[arrived] - leads[0] + 1)
    needed: list[int] = np.minimum(counts, most).tolist()
    return needed
