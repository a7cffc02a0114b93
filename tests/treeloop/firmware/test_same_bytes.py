"""Fed the same, the C side and the Python side send the same bytes and give the same inputs.

`Twins` asserts that at each call. These tests lead it into every corner, and check that they did.
"""

import os
import random
import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.firmware.builds import constant, on_the_host
from tests.support.firmware.c_side import CSide, Twins
from tests.support.mischief import Mischief
from tests.support.own_plants import own_plants
from tests.support.random_scenarios import random_scenario
from tests.support.side_schemes import MILD
from tests.support.sides import BOTH_WAYS, SidesLoop, with_seeded_sessions
from treeloop.common.protocol.frames import STEP_WRAP, Command, Request

pytestmark = pytest.mark.usefixtures("gcc")

KALMAN = {"controller.estimator": "kalman"}
MODULO = KALMAN | {"quantizer.kind": "modulo"}
PLAIN = {"code.kind": "plain"}
STABLE = {"plant.A": [[0.95, 0.05], [0, 0.9]]}  # so that it outlasts any outage
TWO_INPUTS = {"plant.B": [[0.02, 0], [0, 0.05]], "plant.C": [[1, 0], [0, 1]]}
SCHEMES = {
    "zooming": ("template", KALMAN),
    "modulo": ("cart-stick", MODULO),
    "floats": ("pid", {}),
    "the stick": ("demo", {"code.n": 32}),
    "a wide start": ("template", KALMAN | {"plant.x0_bound": 3, "plant.x0": [0.5, 0]}),
    "another density": ("template", KALMAN | {"code.density": 0.25, "code.n": 12}),
    "no ACKs": ("template", KALMAN | {"feedback.period": 0}),
    "a short memory": ("template", KALMAN | {"feedback.max_memory": 4}),
    "integral action": ("load-step", KALMAN),
    "packets of odd bits": ("template", KALMAN | {"code.n": 30, "channel.packet_bits": 11}),
    "every third step": ("template", KALMAN | {"code.every": 3, "plant.input_delay": 1.5}),
    "modulo, seldom and late": (
        "template",
        MODULO | {"code.every": 2, "plant.input_delay": 1.5, "plant.x0": [0.5, 3]},
    ),
    "the paper's filter": ("three-state", MILD),
    "delays": ("template", KALMAN | {"channel.delay": 2, "command.delay": 1, "command.jitter": 2}),
    "a wait": ("template", KALMAN | {"channel.delay_s": 0.01, "command.delay_s": 0.015}),
    "a small radio": ("template", KALMAN | {"channel.max_bytes": 24}),
    "a held input": ("pid", KALMAN | {"code.kind": "tree", "controller.fallback": "hold"}),
    "two inputs with D": ("template", KALMAN | TWO_INPUTS | {"plant.D": [[0.3, 0.1], [0.2, 0]]}),
    "a resting input": (
        "load-step",
        KALMAN | {"controller.setpoint": [0.5, 0], "controller.timeout_s": 0.3},
    ),
    "zero out of range": (
        "template",
        PLAIN | STABLE | {"plant.input_range": [0.7, 9], "controller.fallback": "zero"},
    ),
    "half floats": ("template", PLAIN | {"code.float_bits": 16, "code.history": 3}),
    "doubles with D": ("template", PLAIN | {"code.float_bits": 64, "plant.D": 0.3}),
    "a threshold": ("template", PLAIN | TWO_INPUTS | {"code.threshold": 0.02, "code.every": 2}),
    "floats on a small radio": ("pid", {"channel.max_bytes": 22, "command.delay": 1}),
    "a quiet sensor": ("template", PLAIN | STABLE | {"code.threshold": 9}),
    "modulo for a stable plant": ("template", MODULO | STABLE),
    "the widest zoom": ("template", KALMAN | {"quantizer.widening": 12800}),
    "very many packets": (
        "template",
        KALMAN | {"code.n": 130, "channel.packet_bits": 1, "channel.max_bytes": 26},
    ),
    "on arrival": ("pid", {"channel.jitter_s": 0.02, "controller.timeout_s": 0}),
}
QUICK = "zooming", "modulo", "floats"
EVERY_SCHEME = [pytest.param(s, marks=() if s in QUICK else pytest.mark.slow) for s in SCHEMES]


@contextmanager
def loop_with_twins(source, keys, seed=0):
    with with_seeded_sessions(seed):
        loop = SidesLoop(source, BOTH_WAYS | keys, seed=seed)
        folder = treeloop.export(loop.scenario, out="firmware")
        with CSide(on_the_host(folder)) as c_side:
            loop.plant_side = Twins(loop.scenario, c_side, random=0xFFFFFF00 + seed)
            yield loop
            state_bytes, _ = c_side.state_and_stack_bytes()
    assert 0 <= constant(folder, "STATE_BYTES") - state_bytes < 0.15 * state_bytes


def spoil_readings(loop, rng):
    """The sensor fails for a while, or gives nonsense. A lost plant is set up again."""
    sense, failing = loop.sense, []

    def spoilt():
        if np.abs(loop.plant.x).max() > 1e4:
            loop.plant.push(-np.array(loop.plant.x))
        y = sense()
        if rng.random() < 0.015:
            failing.extend([None] * rng.choice([1, 1, 2, 8, 9, 30]))
            failing.append(y * rng.choice([1, 30, np.nan, np.inf, 1e30]))
        return failing.pop() if failing else y

    loop.sense = spoilt


def drop_readings(loop):
    """The prediction then stands in, and so shows in the frames."""
    sense, rng = loop.sense, random.Random(0)
    loop.sense = lambda: rng.choices([sense(), None], [95, 5])[0]


def run_under_faults(loop, rng, steps, plant_restarts):
    """Return the flags of all frames."""
    loop.up, loop.down = Mischief(rng), Mischief(rng)
    spoil_readings(loop, rng)
    for step in range(steps):
        if step in plant_restarts:
            loop.plant_side = Twins(loop.scenario, loop.plant_side.c, rng.getrandbits(32))
        if step % 400 == 250:
            loop.controller_side = treeloop.ControllerSide(loop.scenario)
        if step % 150 == 100:
            rng.choice([loop.up, loop.down]).down_until = step + rng.choice([20, 70, 140])
        loop.step(commands=rng.choices([1, 0, 2, 20], [96, 1.8, 2, 0.2])[0])
    return {frame[1] >> 4 for frame in loop.frames if frame}


@pytest.mark.parametrize("scheme", EVERY_SCHEME)
def test_through_losses_damage_and_restarts(scheme):
    with loop_with_twins(*SCHEMES[scheme]) as loop:
        flags = run_under_faults(loop, random.Random(scheme), 1200, plant_restarts={330, 800})
    usual, call, fresh_start, first_call = range(4)
    assert flags >= {usual, call, fresh_start, first_call}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", QUICK)
def test_past_the_wrap_of_the_counter(scheme):
    with loop_with_twins(*SCHEMES[scheme], seed=1) as loop:
        run_under_faults(loop, random.Random(scheme), 2 * STEP_WRAP + 500, plant_restarts={50})
        loop.up, loop.down = treeloop.Link(None), treeloop.Link(None)
        ages = [loop.run(1).plant_side.c.command_age for _ in range(100)]
    assert loop.plant_side.c.step > 2 * STEP_WRAP and 0 in ages


@pytest.mark.slow
@pytest.mark.parametrize("code", [KALMAN, PLAIN], ids=["a code", "floats"])
@pytest.mark.parametrize("command_loss", [0.0, 0.3, 1.0])
def test_in_an_outage_that_outlasts_the_record_of_ages(code, command_loss):
    with loop_with_twins("template", STABLE | code | {"controller.timeout_s": 0}) as loop:
        loop.run(30)
        loop.up, loop.down = (treeloop.Link({"kind": "packet", "p": p}) for p in (1, command_loss))
        loop.run(STEP_WRAP + 200)
        loop.up, loop.down = treeloop.Link(None), treeloop.Link(None)
        assert loop.run(30).plant_side.c.command_age == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", own_plants())
def test_for_plants_of_every_size(name):
    scenario = treeloop.build(plant=own_plants()[name], channel={"kind": "packet", "p": 0.1})
    with loop_with_twins(scenario, KALMAN) as loop:
        drop_readings(loop)
        loop.run(100).controller_side = treeloop.ControllerSide(loop.scenario)
        loop.run(200)
    assert 2 in {frame[1] >> 4 for frame in loop.frames if frame}, "a fresh start shows the state"


def test_a_prediction_stands_in_even_where_a_double_cannot_tell_two_bins_apart():
    with loop_with_twins("template", KALMAN | {"command.loss": 0.0}) as loop:
        loop.run(250).controller_side = treeloop.ControllerSide(loop.scenario)
        twins = loop.run(30).plant_side
        side = twins.python
        for size in 10.0 ** np.arange(8, 38, 4):
            twins.measure(None)
            command = Command(side.step, (size,), side.step)
            assert twins.receive(side._format.pack_command(command, side._session))
            twins.actuate()
        assert not twins.measure([0.0])[1] >> 4, "its parity sums those symbols"


@pytest.mark.slow
def test_after_a_slow_filter_has_taken_its_settled_gain():
    plant = own_plants()["5 integrators, 1 kHz"]
    with loop_with_twins(treeloop.build(plant=plant), KALMAN) as loop:
        assert constant(Path("firmware"), "PACKETS_TO_SETTLE") == 4096
        drop_readings(loop)
        loop.run(6000)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("TREELOOP_TEST_PLANTS", "30"))))
def test_for_random_scenarios(seed):
    scenario = random_scenario(seed)
    try:
        treeloop.export(scenario, BOTH_WAYS, out="tried")
    except treeloop.InputError as error:
        assert re.match(r"\w+\.\w+: ", str(error)), "a refusal names its key"
        return
    with loop_with_twins(scenario, {}) as loop:
        drop_readings(loop)
        loop.run(40).controller_side = treeloop.ControllerSide(loop.scenario)
        loop.run(60)


@pytest.mark.slow
def test_after_more_steps_alone_than_16_bits_can_count():
    keys = PLAIN | {"controller.timeout_s": 3000, "command.loss": 0.0}
    with loop_with_twins("template", keys) as loop:
        twins, side = loop.run(5).plant_side, loop.plant_side.python
        for step in range(5, 2**16 + 300):
            twins.measure([0.0] if step > 2**16 + 100 else None)
            if step == 2**16 + 200:  # so old a measurement counts as that of step 0
                command = Command(step, (1.0,), measured=step - 20_000)
                assert twins.receive(side._format.pack_command(command, side._session))
                assert twins.actuate() == 0 and side.timed_out
            else:
                twins.actuate()


def test_when_commands_come_later_than_a_frame_can_say():
    with loop_with_twins("template", PLAIN | STABLE) as loop:
        loop.run(5).down = treeloop.Link({"kind": "perfect", "delay": 200})
        loop.run(260)
    assert any(frame[1] >> 4 == 4 and frame[2] == 127 for frame in loop.frames)


def retagged(side, body, step):
    return body + side._format._tag(body, Command(step, (), 0), side._session)


def any_message(side, rng):
    """Return a command or a request with a right tag, and with whatever else."""
    form, session, width = side._format, side._session, side._blueprint.model.inputs
    step = max(0, side.step + rng.choice([0, 0, 0, 0, -1, -1, -2, -5, 1, 2, 8, 9, 12, -300]))
    if rng.random() < 0.06:
        step = max(0, rng.choice([step, side.step - rng.randrange(254, 264)]))
        request = Request(step, rng.getrandbits(32), is_own=rng.random() < 0.5)
        return form.pack_request(request, session) + rng.choice([b"", any_message(side, rng)])
    numbers = tuple(rng.choice([0.0, rng.gauss(0, 1)]) for _ in range(width * rng.randrange(20)))
    joins = rng.choice([None] * 20 + [0, 5])
    command = Command(
        step=step,
        inputs=numbers + rng.choice([()] * 20 + [(np.nan,) * width, (np.inf,) * width]),
        measured=max(0, step - rng.choice([0, 0, 1, 3, 60])),
        resting=rng.choice([None, numbers[:width]]),
        ack=rng.choice([None, max(0, step // side._every + 1 - rng.randrange(9))]),
        joins=joins,
        probes=rng.random() < 0.1,
    )
    packed = form.pack_command(command, session ^ (joins or 0))
    ragged = retagged(side, packed[:-6] + bytes(rng.randrange(1, 4)), step)
    from_before_step_0 = retagged(side, packed[:2] + b"\xff\x7e" + packed[3:-6], step)
    return rng.choices([packed, ragged, from_before_step_0], [94, 3, 3])[0]


@pytest.mark.parametrize("scheme", EVERY_SCHEME)
def test_whatever_a_controller_with_the_key_sends(scheme):
    rng, taken = random.Random(scheme), 0
    with loop_with_twins(*SCHEMES[scheme]) as loop:
        twins, outputs = loop.plant_side, loop.blueprint.model.outputs
        for _ in range(1500):
            size = rng.choice([0.01] * 20 + [1, 1e-6, 1e5])
            if rng.random() < 0.2:
                twins.receive(any_message(twins.python, rng))
            twins.measure([rng.gauss(0, size) for _ in range(outputs)])
            for _ in range(rng.choice([0, 1, 1, 2])):
                taken += twins.receive(any_message(twins.python, rng))
            twins.actuate()
    assert min(taken, twins.c.dropped) > 200


def test_every_half_float_and_every_tie_between_two():
    halves = np.arange(0x7C00, dtype=np.uint16).view(np.float16).astype(np.float32)
    values = np.concatenate([halves, (halves[1:] + halves[:-1]) / 2, [65519, 65520, 1e6]])
    plant = {"A": np.eye(16) / 2, "B": np.ones((16, 1)), "C": np.eye(16)}
    scenario = treeloop.build(plant=plant, code={"kind": "plain", "float_bits": 16})
    with CSide(on_the_host(treeloop.export(scenario, out="firmware"))) as side:
        for y in np.resize(values * np.resize([1, -1, 1], len(values)), (4000, 16)):
            floats = np.float16(y.clip(-65504, 65504)).tobytes()
            assert side.measure(y)[-38:-6] == floats
            side.actuate()
