"""The kernel's parts, filled in from a blueprint and from the engine's own filters."""

from typing import Any, NamedTuple

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.coding.zoom import moduli_of
from treeloop.common.laws import law as laws
from treeloop.common.laws.linear import LinearLaw
from treeloop.common.laws.state_feedback import StateFeedback
from treeloop.common.limits import LISTED_STEPS
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.packets import driving_steps
from treeloop.common.planning.timeout import heartbeat_steps
from treeloop.common.plant import timetable as engine
from treeloop.common.plant.dynamics import Dynamics
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.takeovers import order_table
from treeloop.common.plant.targets import course_of
from treeloop.controller.filters import kalman
from treeloop.controller.filters.ellipsoid import Ellipsoid
from treeloop.controller.filters.floats import FloatKalman
from treeloop.controller.filters.hypercuboid import Hypercuboid
from treeloop.controller.filters.zooming import ZoomingKalman
from treeloop.controller.filters.zooming_source import correction_at
from treeloop.controller.receiver import filter_for
from treeloop.controller.steering import input_grid
from treeloop.scoring.reference import is_plain_lqg, lqg_law, perfect_gains, scheme_gains

from .controller.decoders import Decoder
from .controller.law import Law, Seen
from .controller.machine import Controller
from .controller.soft import Bins
from .controller.source_model import Branches, Paths
from .loop import Parts
from .observer.plant import HOLD, PREDICT, ZERO, Plant
from .scoring.reference import IdealLoop, Sensor, Timetable
from .structs import RING, WORD_BITS, Belief, Correction, Model, Scratch, fill, many, new

# Each takes 26 kB in the kernel's table, so this many are about 200 MB.
MOST_CORRECTIONS = 8192
_SMALLEST_RING = 256
_RARE_GAP_BITS = 10  # one burst in 2^10 is longer. The ring has room for twice that
_FALLBACKS = {"predict": PREDICT, "hold": HOLD, "zero": ZERO}


def assemble(blueprint: Blueprint) -> Parts:
    """Return the kernel's parts for a scenario that it supports."""
    settings, (corrections, cycle) = blueprint.scenario.controller, tabled_corrections(blueprint)
    updates, zoom = many(Correction, max(1, len(corrections))), blueprint.tracker
    for step, correction in enumerate(corrections):
        level = zoom.zoom.start_level(step) if zoom else 0
        fill(updates[step], **correction._asdict(), start_level=level)
    controller, law = _steering(blueprint, blueprint.law(), input_grid(blueprint))
    scheme = _quantizer(blueprint) | _floats(blueprint) | _filter(blueprint)
    stepwise, packets = _model(blueprint, blueprint.model) | scheme, blueprint.packet_model
    by_packet = {"A": packets.A, "drive": packets.B.T, "every": blueprint.every, "cycle": cycle}
    by_packet["driving_steps"] = driving_steps(blueprint.model, blueprint.every)
    return Parts(
        model=new(Model, **stepwise | by_packet),
        stepwise=new(Model, **stepwise),
        updates=updates,
        plant=_plant(
            blueprint, Dynamics.of(blueprint.scenario.plant, blueprint.nominal), waits=True
        ),
        order_table=_order_table(blueprint, waits=True),
        track=new(Belief),
        sensor_gains=np.ascontiguousarray(scheme_gains(blueprint)),
        decoder=_decoder(blueprint),
        controller=controller,
        law=law,
        seen=new(Seen),
        after=many(Belief, ring_of(blueprint)),
        lists=many(Paths, LISTED_STEPS + 1),
        branches=new(
            Branches,
            list_size=settings.list_size,
            log_floor=np.log(settings.list_floor or 1.0),
        ),
        bins=new(Bins),
        scratch=new(Scratch),
    )


def _steering(blueprint: Blueprint, law: laws.Law, grid: Floats | None) -> tuple[Controller, Law]:
    """Return the controller and the law for commands that take the scenario's way."""
    settings, count = blueprint.scenario.controller, plan_steps(blueprint)
    fallback = _FALLBACKS[law.fallback(settings)]
    lateness = law.assumed_lateness(settings, blueprint.command_lateness)
    controller = new(
        Controller,
        source_aided=blueprint.estimator_traits.has_source_prior,
        loses_headers=blueprint.loses_headers,
        reads=not law.predicts,
        horizon=blueprint.command_delay + count - 1,
        fallback=fallback,
        least_lead=lateness.least,
        most_lead=lateness.most,
    )
    planning = {"steps": count} if fallback == PREDICT else {"copies": count}
    return controller, _law(blueprint, law, blueprint.command_delay, grid, **planning)


def plan_steps(blueprint: Blueprint) -> int:
    """Return the inputs to plan at a step. Without a link for the commands, only one is used."""
    scenario = blueprint.scenario
    return scenario.controller.horizon + 1 - blueprint.command_delay if scenario.command else 1


def _words(blueprint: Blueprint) -> int:
    """Return the machine words that the decoder has for each packet."""
    return 1 if blueprint.plain_code else -(-blueprint.k // WORD_BITS)


def slots_needed(blueprint: Blueprint) -> int:
    """Return the slots of a ring that the delays take up, even if nothing is lost."""
    packets = blueprint.patience + (blueprint.scenario.code.history or 0) + 2
    latest = min(blueprint.command_lateness[1], blueprint.scenario.controller.horizon)
    steps = packets * blueprint.every + blueprint.model.input_delay + latest
    return max(steps, packets * _words(blueprint))


def ring_of(blueprint: Blueprint) -> int:
    """Return the slots to use, with room for the gaps that are likely to come."""
    link = blueprint.forward
    gaps = [
        link.worst_burst * link.every if link.is_log else 0,
        *(each for _, each in link.outages),
        int(_RARE_GAP_BITS / max(blueprint.links.worst().silence, 1e-9)) * link.every,
    ]
    wanted = 2 * (slots_needed(blueprint) + max(gaps))
    return min(RING, max(_SMALLEST_RING, 1 << wanted.bit_length()))


class ReferenceLoops(NamedTuple):
    """The first three may be one object."""

    lqg: IdealLoop
    perfect: IdealLoop
    floor: IdealLoop
    undisturbed: IdealLoop  # it is for the caller to run, and to fill in the timetables' `path`


def reference_loops(blueprint: Blueprint) -> ReferenceLoops:
    """Return plain LQG, and the scenario's own loop: on a perfect link, and as its floor."""
    scenario, nominal = blueprint.scenario, blueprint.analysis.ideal.nominal
    timetable, steps = engine.Timetable(scenario, nominal), blueprint.steps
    path = np.zeros((steps, nominal.states + nominal.inputs))

    def loop(
        plant: Dynamics, law: laws.Law, gains: Floats, loaded: bool, waits: bool = False
    ) -> IdealLoop:
        model = law.model
        return IdealLoop(
            model=new(Model, **_model(blueprint, model)),
            plant=_plant(blueprint, plant, waits),
            order_table=_order_table(blueprint, waits),
            sensor=new(Sensor, sends_estimate=scenario.code.sends == "estimate"),
            controller=new(Controller, fallback=PREDICT),
            has_commands=False,
            oldest_command=-1,
            law=_law(blueprint, law),
            seen=new(Seen),
            scratch=new(Scratch),
            timetable=_timetable(timetable, path, law, plant, loaded),
            gains=np.ascontiguousarray(gains),
            corrections=np.empty((steps, model.states)),
            estimates=np.empty((steps, model.states)),
            measurements=np.empty((steps, model.outputs)),
            taken=np.empty_like(path),
            record=np.empty((steps, 2, model.inputs)),
        )

    gains = scheme_gains(blueprint)
    true_plant, own_law = Dynamics.of(scenario.plant, nominal), blueprint.law(waits=False)
    own = loop(true_plant, own_law, gains, True)
    unloaded = _timetable(timetable, path, own_law, true_plant, loaded=False)
    undisturbed = own._replace(timetable=unloaded._replace(pushes=0 * unloaded.pushes))
    lqg = floor = own
    if scenario.controller.wait_s:
        late_plant = Dynamics.of(scenario.plant, blueprint.nominal)
        floor = loop(late_plant, blueprint.law(), gains, True, waits=True)
    if not is_plain_lqg(blueprint, timetable):
        lqg = loop(Dynamics(nominal), lqg_law(blueprint), perfect_gains(nominal), False)
    if blueprint.floor_has_commands:
        controller, law = _steering(blueprint, blueprint.law(), None)
        floor = floor._replace(controller=controller, law=law, has_commands=True)
    elif scenario.command:
        floor = floor._replace(oldest_command=scenario.controller.horizon)
    return ReferenceLoops(lqg, own, floor, undisturbed)


def _timetable(
    timetable: engine.Timetable, path: Floats, law: laws.Law, plant: Dynamics, loaded: bool
) -> Timetable:
    """Return the target, the push and the load of each step. Targets have the model's states."""
    model, course, steps = law.model, law.aimed_at(timetable.course(0)), len(path)
    x, u = timetable.targets(np.arange(steps, dtype=np.float64), model.exact_delay)
    reference = np.hstack([model.padded(course.x), course.u])[: 0 if course.is_steady else None]
    pushes = np.zeros((steps, plant.model.states))
    for step, jump in timetable.pushes.items():
        pushes[step : step + 1] = jump
    loads = timetable.loads(np.arange(steps)) * loaded
    offsets = plant.offset(loads[:, None, :])
    resting = model.clipped(timetable.holding_inputs(steps))
    rows = np.hstack([model.padded(x), u]), reference, path, resting, pushes, loads, offsets
    return Timetable(*map(np.ascontiguousarray, rows))


def _law(
    blueprint: Blueprint,
    law: laws.Law,
    lead: int = 0,
    grid: Floats | None = None,
    steps: int = 1,
    copies: int = 1,
) -> Law:
    model, waiting = law.model, law.model.input_delay + lead
    lowest, highest = (-np.inf, np.inf) if model.input_range is None else model.input_range
    fields: dict[str, Any] = {}
    if isinstance(law, LinearLaw):
        fields = law.system._asdict() | {"order": len(law.system.A)}
    elif isinstance(law, StateFeedback):
        fields = {"linear_plan": law.linear_plan(steps), "across": law.across_matrix(waiting)}
    return new(
        Law,
        steps=steps,
        copies=copies,
        predicts=law.predicts,
        holds=blueprint.estimator_traits.holds,
        waiting=waiting,
        step_by_step=model.input_range is not None or bool(blueprint.scenario.controller.reference),
        lowest=lowest,
        highest=highest,
        grid=0.0 if grid is None else grid,
        **fields,
    )


def _decoder(blueprint: Blueprint) -> Decoder:
    return new(
        Decoder,
        last=ring_of(blueprint) - 1,
        n=blueprint.n,
        k=blueprint.k,
        words=_words(blueprint),
        tree=blueprint.code_traits.has_memory,
        history=blueprint.scenario.code.history or 0,
        every=blueprint.every,
        patience=blueprint.patience,
        max_lag=blueprint.max_lag,
        max_memory=blueprint.encoder_memory,
    )


def _model(blueprint: Blueprint, model: LinearModel) -> dict[str, Any]:
    names = ("states", "inputs", "outputs", "input_delay", "A", "B", "C", "C_inverse", "x0")
    driving = {"every": 1, "driving_steps": model.driving_steps, "drive": model.drive.T}
    resting = course_of(blueprint.nominal, blueprint.scenario.controller).resting_input(model)
    others = {
        "last": ring_of(blueprint) - 1,
        "resting": resting,
        "timeout": blueprint.scheme.timeout,
    }
    return {name: getattr(model, name) for name in names} | driving | others


def _order_table(blueprint: Blueprint, waits: bool) -> Floats:
    if waits and blueprint.acts_on_arrival:
        return order_table(blueprint.scenario.plant)
    return np.zeros((0, 0, 0))


def _plant(blueprint: Blueprint, plant: Dynamics, waits: bool) -> Plant:
    """Return the true plant. That of a perfect link never `waits`, not even for an arrival."""
    on_arrival = waits and blueprint.acts_on_arrival
    model, scenario = plant.model, blueprint.scenario
    process = np.abs(model.G) @ model.process.bound
    has_loads = any(change.load for change in scenario.changes)
    return new(
        Plant,
        **{name: getattr(model, name) for name in ("states", "A", "drive", "C", "zero_input")},
        known_states=len(scenario.plant.states),
        on_arrival=on_arrival,
        Q=blueprint.regulator.Q,
        R=blueprint.regulator.R,
        state_limit=blueprint.state_limit,
        strays=bool(scenario.plant.actual or plant.custom is not None or has_loads),
        process_bound=process if model.process.bounded and not on_arrival else np.inf,
        sensor_bound=model.sensor_bound if model.measurement.bounded else np.inf,
    )


def _floats(blueprint: Blueprint) -> dict[str, Any]:
    if not (code := blueprint.plain_code):
        return {}
    settings, size = blueprint.scenario.code, np.finfo(f"f{code.float_bits // 8}")
    return {
        **{"plain": True, "sends_estimate": settings.sends == "estimate", "floats": code.count},
        **{"digits": size.nmant + 1, "least_exponent": size.minexp + 1},
        "largest_float": code.largest,
        "heartbeat": heartbeat_steps(blueprint.scenario, blueprint.links),
        "threshold": np.broadcast_to(settings.threshold or -1.0, blueprint.model.outputs),
    }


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
    filter_ = filter_for(blueprint.scheme)
    fields: dict[str, Any] = {"initial_matrix": filter_.initial().matrix}
    box = filter_.box if isinstance(filter_, kalman.Kalman) else filter_
    if isinstance(filter_, kalman.Kalman):
        fields |= {"kalman": True, "tabled": blueprint.code_traits.has_memory, "W": filter_.W}
        fields |= {"noise": filter_.noise}
    if isinstance(filter_, FloatKalman):
        fields |= {"sensors_covariance": filter_.sensors_covariance}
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
    filter_, steps = filter_for(blueprint.scheme), blueprint.steps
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
