"""All that the C runtime needs to know of a scenario, as the sections of its header."""

import math
from collections.abc import Iterator

import numpy as np

from treeloop.common.arrays import Floats, to_bytes
from treeloop.common.coding.floats import PlainCode
from treeloop.common.coding.zoom import moduli_of
from treeloop.common.limits import MAX_STEP
from treeloop.common.links.directions import wait_of
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.timeout import heartbeat_steps
from treeloop.common.plant.noise import per_component
from treeloop.common.plant.tracker import Tracker
from treeloop.firmware.c_text import Macro, Section
from treeloop.firmware.sizes import Sizes
from treeloop.sides.agreement import scheme_hash
from treeloop.sides.readings import reading_limits
from treeloop.sides.side import patience
from treeloop.sides.start_check import start_reaches
from treeloop.sides.start_filter import passed_over, wide_covariance

_NEARLY_OVER = 0.9  # of a step. Without a wait, a command that takes longer counts for the next
_MOST_US = 2**32 - 1


def sections(blueprint: Blueprint) -> Iterator[Section]:
    sizes = Sizes(blueprint)
    yield "For your program", _for_the_program(blueprint, sizes)
    yield "Frames and commands. Delays are in steps", _link(blueprint, sizes)
    yield "Readings and inputs", _readings_and_inputs(blueprint)
    yield "When an input is due", _timing(blueprint)
    if blueprint.plain_code:
        yield "Plain packets", _floats(blueprint, blueprint.plain_code)
    else:
        yield "From one packet to the next: x = A x + B u + w and y = C x + v", _filter(blueprint)
        yield "The quantizer", _quantizer(blueprint)
        yield "The tree code", _tree_code(blueprint, sizes)
    yield "The plant that examples/udp simulates. The runtime uses none of it", _plant(blueprint)


def _for_the_program(blueprint: Blueprint, sizes: Sizes) -> list[Macro]:
    scenario, model = blueprint.scenario, blueprint.model
    return [
        Macro("STATE_BYTES", sizes.state_bytes, "the most that a treeloop_plant takes"),
        Macro("FRAME_BYTES", sizes.frame_bytes, "of a buffer for a frame"),
        Macro("COMMAND_BYTES", sizes.command_bytes, "of a buffer for a command"),
        Macro("OUTPUTS", model.outputs),
        Macro("OUTPUT_NAMES", list(map(str, scenario.plant.outputs))),
        Macro("INPUTS", model.inputs),
        Macro("INPUT_NAMES", list(map(str, scenario.plant.inputs))),
        Macro("DT_S", scenario.plant.dt, "the length of a step"),
        Macro("PACKETS", sizes.packets, "into which a frame is cut"),
        Macro("NAME", scenario.name),
    ]


def _link(blueprint: Blueprint, sizes: Sizes) -> list[Macro]:
    least, most = blueprint.command_lateness
    return [
        Macro("SCHEME_HASH", scheme_hash(blueprint), "the controller's side has the same"),
        Macro("HAS_CODE", not blueprint.plain_code),
        Macro("HAS_THRESHOLD", bool(blueprint.scenario.code.threshold)),
        Macro("EVERY", blueprint.every, "the steps from one packet to the next"),
        Macro("SOURCE_BITS", blueprint.k),
        Macro("CODED_BITS", blueprint.n),
        Macro("PACKET_BITS", sizes.packet_bits),
        Macro("MEMORY", sizes.memory, "the most packets that a frame encodes"),
        Macro("DATAGRAM_BYTES", sizes.datagram_bytes, "the longest frame, or packet of one"),
        Macro("AGE_BYTES", sizes.age_bytes, "the most room that it has for ages"),
        Macro("COMMAND_STEPS", sizes.command_steps, "for which a command has inputs"),
        Macro("LEAST_COMMAND_DELAY", least),
        Macro("MOST_COMMAND_DELAY", most),
        Macro("ROUND_TRIP", blueprint.links.round_trip[1]),
        Macro("MOST_EARLY", sizes.most_early, "a command is held for up to so many steps"),
        Macro("PATIENCE", patience(blueprint), "steps without a command, until this side calls"),
    ]


def _readings_and_inputs(blueprint: Blueprint) -> list[Macro]:
    model, scheme = blueprint.model, blueprint.scheme
    return [
        Macro("READING_LIMITS", reading_limits(blueprint)),
        Macro("HAS_D", bool(model.D.any())),
        Macro("D", model.D),
        Macro("INPUT_DELAY", model.input_delay, "with the wait, and rounded up"),
        Macro("PREDICTS", blueprint.fallback == "predict", "the fallback"),
        Macro("HOLDS", blueprint.fallback == "hold"),
        Macro("HORIZON", scheme.horizon, "the greatest age at which a command acts"),
        Macro("TIMEOUT_STEPS", scheme.timeout),
        Macro("RESTING_INPUT", scheme.resting_input),
        Macro("ZERO_INPUT", model.zero_input),
    ]


def _timing(blueprint: Blueprint) -> list[Macro]:
    scenario, on_arrival = blueprint.scenario, blueprint.acts_on_arrival
    wait_s = 0.0 if on_arrival else wait_of(scenario)
    longest_us = math.ceil(round(1e6 * (wait_s or _NEARLY_OVER * scenario.plant.dt), 3))
    return [
        Macro("ACTS_ON_ARRIVAL", on_arrival),
        Macro("KEEPS_A_WAIT", wait_s > 0, "even if the command has come"),
        Macro("LONGEST_WAIT_US", min(max(longest_us, 1), _MOST_US)),
    ]


def _floats(blueprint: Blueprint, code: PlainCode) -> list[Macro]:
    threshold = blueprint.scenario.code.threshold
    return [
        Macro("FLOAT_BITS", code.float_bits),
        Macro("LARGEST_FLOAT", code.largest),
        Macro("THRESHOLD", per_component(threshold or (0.0,), code.count)),
        Macro("HEARTBEAT_STEPS", heartbeat_steps(blueprint.scenario, blueprint.links)),
    ]


def _filter(blueprint: Blueprint) -> list[Macro]:
    model = blueprint.packet_model
    return [
        Macro("STATES", model.states),
        Macro("A", model.A),
        Macro("B_COLUMNS", model.B.shape[1], "for all inputs that act between two packets"),
        Macro("B", model.B),
        Macro("C", model.C),
        Macro("W", blueprint.analysis.packet_W, "the covariance of w"),
        Macro("V", model.sensor_covariance, "and of v"),
        Macro("X0", model.x0),
        Macro("WIDE_VARIANCES", wide_covariance(blueprint).diagonal(), "of an unknown state"),
        Macro("READINGS_TO_OBSERVE", blueprint.quantizer.steps_to_observe(blueprint.nominal)),
        Macro("PASSED_OVER", passed_over(blueprint), "packets, before the first reading counts"),
    ]


def _quantizer(blueprint: Blueprint) -> list[Macro]:
    sent, lattice = blueprint.quantizer.sent, blueprint.lattice
    tracker, reaches = blueprint.tracker, start_reaches(blueprint)
    return [
        Macro("SENT_OUTPUTS", len(sent)),
        Macro("SENT", sent),
        Macro("BITS", lattice.bits),
        Macro("BIN_WIDTH", lattice.bin_width),
        Macro("ZOOMS", tracker is not None),
        Macro("CHECKED_STEPS", len(reaches), "the first ones, whose readings must fit x0"),
        *(_zooming(tracker) if tracker else _modulo(blueprint, reaches)),
    ]


def _zooming(tracker: Tracker) -> list[Macro]:
    zoom, model = tracker.zoom, tracker.model
    return [
        Macro("BINS", np.array(moduli_of(zoom.bits), np.float64)),
        Macro("ESCAPING_OUTPUT", zoom.bits.index(max(zoom.bits))),
        Macro("WIDENING", zoom.widening),
        Macro("NARROWING", zoom.narrowing),
        Macro("FIRST_LEVELS", [*zoom.start, 0]),
        Macro("SENT_C", tracker.C),
        Macro("SENT_V", model.sensor_covariance[np.ix_(tracker.sent, tracker.sent)]),
        Macro("X0_VARIANCES", model.initial.variance),
        Macro("PACKETS_TO_SETTLE", tracker.steady_step(MAX_STEP)),
        Macro("SETTLED_GAIN", tracker.settled.gain.T, "a row for each output"),
    ]


def _modulo(blueprint: Blueprint, reaches: list[Floats]) -> list[Macro]:
    model = blueprint.model
    return [
        Macro("BINS", 2.0 ** np.array(blueprint.lattice.bits)),
        Macro("REACH", reaches, "how far each may lie from that of a plant without noise"),
        Macro("STEP_A", model.A),
        Macro("STEP_B_COLUMNS", model.drive.shape[1]),
        Macro("STEP_B", model.drive),
    ]


def _tree_code(blueprint: Blueprint, sizes: Sizes) -> list[Macro]:
    k, sums = blueprint.k, bytearray()
    for row in blueprint.scheme.code.binary().rows(sizes.memory):
        for age in range(sizes.memory):
            sums += to_bytes((row >> age * k) % 2**k, k)
    return [
        Macro("START_NUMBERS", sizes.start_numbers, "in a frame that starts afresh"),
        Macro("SUMS", list(sums), "for each parity bit, a mask for each symbol in memory"),
    ]


def _plant(blueprint: Blueprint) -> list[Macro]:
    model = blueprint.nominal
    return [
        Macro("PLANT_STATES", model.states),
        Macro("PLANT_A", model.A),
        Macro("PLANT_B_COLUMNS", model.drive.shape[1]),
        Macro("PLANT_B", model.drive),
        Macro("PLANT_C", model.C),
        Macro("PLANT_NOISES", model.G.shape[1]),
        Macro("PLANT_G", model.G * np.sqrt(model.process.variance), "for noise of variance 1"),
        Macro("PLANT_N", model.N * np.sqrt(model.measurement.variance), "likewise, of the sensors"),
        Macro("PLANT_X0", model.x0),
        Macro("PLANT_LIMITS", blueprint.state_limit),
    ]
