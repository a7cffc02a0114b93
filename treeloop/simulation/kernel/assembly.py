"""The kernel's parts, filled in from a blueprint and from the engine's own filters."""

from dataclasses import replace
from typing import Any

import numpy as np

from common.arrays import Floats
from common.coding.zoom import moduli_of
from common.limits import LISTED_STEPS
from common.planning.blueprint import Blueprint
from common.plant.model import LinearModel
from controller import law as engine
from controller.filters import kalman
from controller.filters.ellipsoid import Ellipsoid
from controller.filters.hypercuboid import Hypercuboid
from controller.filters.zooming import ZoomingKalman
from controller.filters.zooming_source import correction_at
from controller.receiver import filter_for
from treeloop.scoring import reference

from .controller.decoders import Decoder
from .controller.law import Law
from .controller.machine import Controller
from .controller.soft import Bins
from .controller.source_model import Branches, Paths
from .loop import Parts
from .observer.plant import Plant
from .scoring.reference import Timetable
from .structs import RING, WORD_BITS, Belief, Correction, Model, Scratch, fill, many, new

# Each takes 26 kB in the kernel's table, so this many are about 200 MB.
MOST_CORRECTIONS = 8192


def assemble(blueprint: Blueprint) -> Parts:
    """Return the kernel's parts for a scenario that it supports."""
    settings, (corrections, cycle) = blueprint.scenario.controller, tabled_corrections(blueprint)
    updates, zoom = many(Correction, max(1, len(corrections))), blueprint.tracker
    for step, correction in enumerate(corrections):
        level = zoom.zoom.start_level(step) if zoom else 0
        fill(updates[step], **correction._asdict(), start_level=level)
    lead, steps = blueprint.command_delay, plan_steps(blueprint)
    return Parts(
        model=new(
            Model, cycle=cycle, **_plant(blueprint), **_quantizer(blueprint), **_filter(blueprint)
        ),
        updates=updates,
        plant=new(Plant),
        track=new(Belief),
        decoder=_decoder(blueprint),
        controller=new(
            Controller,
            source_aided=blueprint.estimator_traits.has_source_prior,
            loses_headers=blueprint.loses_headers,
            horizon=settings.horizon,
            lead=lead,
        ),
        law=_law(blueprint.model, blueprint.gain, steps, lead, engine.input_grid(blueprint)),
        after=many(Belief, RING),
        lists=many(Paths, LISTED_STEPS + 1),
        branches=new(
            Branches, list_size=settings.list_size, log_floor=np.log(settings.list_floor or 1.0)
        ),
        bins=new(Bins),
        scratch=new(Scratch),
    )


def plan_steps(blueprint: Blueprint) -> int:
    """Return the inputs to plan at a step. Without a link for the commands, only one is used."""
    scenario = blueprint.scenario
    return scenario.controller.horizon + 1 - blueprint.command_delay if scenario.command else 1


def reference_laws(blueprint: Blueprint) -> tuple[Law, Law]:
    """Return the laws of plain LQG and of the scenario, which may be the same object."""
    model, optimal = blueprint.model, blueprint.regulator.lqr_gain
    lqg = _law(replace(model, input_limit=None), optimal)
    plain = blueprint.gain is optimal and model.input_limit is None
    return lqg, lqg if plain else _law(model, blueprint.gain)


def timetable_of(blueprint: Blueprint) -> Timetable:
    """Return the set point and the push of each step."""
    timetable = reference.Timetable(blueprint)
    model = blueprint.model
    steps = blueprint.scenario.steps
    targets = np.zeros((steps, model.states + model.inputs))
    pushes = np.zeros((steps, model.states))
    targets[:] = np.hstack(timetable.targets(np.arange(steps, dtype=np.float64)))
    for step, jump in timetable.pushes.items():
        pushes[step : step + 1] = jump
    return Timetable(targets, pushes)


def _law(
    model: LinearModel, gain: Floats, steps: int = 1, lead: int = 0, grid: Floats | None = None
) -> Law:
    law, waiting = engine.Law(model, gain, steps=steps), model.input_delay + lead
    return new(
        Law,
        steps=steps,
        waiting=waiting,
        limited=model.input_limit is not None,
        limit=np.inf if model.input_limit is None else model.input_limit,
        grid=0.0 if grid is None else grid,
        linear_plan=law.linear_plan,
        across=law.across_matrix(waiting),
    )


def _decoder(blueprint: Blueprint) -> Decoder:
    return new(
        Decoder,
        n=blueprint.n,
        k=blueprint.k,
        words=-(-blueprint.k // WORD_BITS),
        tree=blueprint.code_traits.has_memory,
        patience=blueprint.longest_delay,
        max_lag=blueprint.max_lag,
        max_memory=blueprint.max_memory if blueprint.code_traits.has_memory else 1,
    )


def _plant(blueprint: Blueprint) -> dict[str, Any]:
    names = ("states", "inputs", "outputs", "input_delay", "A", "B", "C", "x0")
    weights = {"Q": blueprint.regulator.Q, "R": blueprint.regulator.R}
    plant = {name: getattr(blueprint.model, name) for name in names}
    return plant | weights | {"state_limit": blueprint.state_limit}


def _quantizer(blueprint: Blueprint) -> dict[str, Any]:
    sent, bits = list(blueprint.quantizer.sent), blueprint.lattice.bits
    shifts, bins, widths = zip(*blueprint.lattice.fields, strict=True)
    fields = {
        **{"sent": len(sent), "output": sent, "C_sent": blueprint.model.C[sent]},
        **{"shift": shifts, "mask": np.array(bins) - 1, "modulus": bins, "bin_width": widths},
    }
    if blueprint.tracker:
        zoom = blueprint.tracker.zoom
        fields |= {"zooming": True, "modulus": moduli_of(bits), "escape_field": np.argmax(bits)}
        fields |= {"widening": zoom.widening, "narrowing": zoom.narrowing}
    return fields


def _filter(blueprint: Blueprint) -> dict[str, Any]:
    filter_ = filter_for(blueprint)
    fields: dict[str, Any] = {"initial_matrix": filter_.initial().matrix}
    box = filter_.box if isinstance(filter_, kalman.Kalman) else filter_
    if isinstance(filter_, kalman.Kalman):
        fields |= {"kalman": True, "tabled": blueprint.code_traits.has_memory, "W": filter_.W}
        fields |= {"noise": filter_.noise}
    if isinstance(box, Hypercuboid):
        form, sizes = blueprint.form, blueprint.box
        fields |= {"has_set": True, "chained": form.chained, "T": form.T, "box_gain": box.box_gain}
        fields |= {"box_initial": sizes.initial, "box_kept": sizes.kept, "box_moved": sizes.moved}
        fields |= {"box_measured": sizes.measured @ box.reach, "box_noise": sizes.noise}
    if isinstance(filter_, Ellipsoid):
        names = ("F", "H", "back", "reach", "noise_shape", "metric", "least_shape")
        fields |= {"ellipsoid": True} | {name: getattr(filter_, name) for name in names}
    return fields


def tabled_corrections(blueprint: Blueprint) -> tuple[list[kalman.Correction], int]:
    """Return the filter's corrections by step, and the length of the cycle in which they end.

    The length is 0 if they neither repeat nor reach the end of the run within `MOST_CORRECTIONS`
    steps.
    """
    filter_, steps = filter_for(blueprint), blueprint.scenario.steps
    if isinstance(filter_, ZoomingKalman):
        last = filter_.tracker.steady_step(steps)
        return [correction_at(filter_, step) for step in range(last + 1)], 1
    if not (isinstance(filter_, kalman.Kalman) and blueprint.code_traits.has_memory):
        return [], 1
    corrections: list[kalman.Correction] = []
    seen: dict[bytes, int] = {}
    P = filter_.initial().matrix
    for step in range(min(steps, MOST_CORRECTIONS)):
        if (before := seen.setdefault(P.tobytes(), step)) < step:
            return corrections, step - before
        corrections.append(filter_.correction(P))
        P = filter_.spread(corrections[-1].covariance)
    return corrections, 1 if steps <= MOST_CORRECTIONS else 0
