"""Other rigs, recordings and forgeries neither move the actuator nor end a session."""

import random
from itertools import chain

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.sides import BOTH_WAYS, SidesLoop, ratio_to_simulate, with_seeded_sessions

ONE_KEY, OTHER_KEY = bytes(range(32)), bytes(range(32, 64))
BURSTS = {"channel.kind": "gilbert-elliott", "channel.burst": 2, "command.burst": 2}
STABLE = {"plant.A": [[0.9, 0.05], [0, 0.9]]}
QUIET = STABLE | {"code.kind": "plain", "code.threshold": 9}
RIGS = {
    "pid": ("pid", {"channel.p": 0.05, "command.loss": 0.05}),
    "tree code": ("template", {"controller.estimator": "kalman"}),
    "bursts on a small radio": (
        "template",
        BURSTS | {"channel.max_bytes": 24, "code.kind": "plain"},
    ),
    "a quiet sensor": ("template", QUIET),
}


def rig(kind, seed, key=ONE_KEY, keys=None):
    name, own = RIGS[kind]
    loop = SidesLoop(name, BOTH_WAYS | own | {"code.seed": 0} | (keys or {}), seed=seed)
    for side in ("plant_side", "controller_side"):
        restart(loop, side, key)
    return loop


def restart(loop, side, key=ONE_KEY):
    setattr(loop, side, type(getattr(loop, side))(loop.scenario, key=key))


def run_in_earshot(rigs, steps):
    """Each loses its own rig's messages as usual, and hears all of the others' first."""
    for _ in range(steps):
        frames = [each.plant_side.measure(each.sense()) for each in rigs]
        for i, each in enumerate(rigs):
            for frame in (*frames[:i], *frames[i + 1 :], *each.up.step(frames[i])):
                each.controller_side.receive(frame)
        commands = [each.controller_side.command() for each in rigs]
        for i, each in enumerate(rigs):
            for command in (*commands[:i], *commands[i + 1 :], *each.down.step(commands[i])):
                each.plant_side.receive(command)
            each.drive(each.plant_side.actuate())


@pytest.mark.parametrize("kind", RIGS)
@pytest.mark.parametrize("steps", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_two_rigs_with_one_key_run_as_if_each_were_alone(kind, steps):
    rigs = [rig(kind, seed).run(30) for seed in (1, 2)]
    run_in_earshot(rigs, steps)
    for seed, each in enumerate(rigs, 1):
        assert each.controller_side.sessions == 1
        assert each.plant_side.drops["unknown"] >= steps
        np.testing.assert_array_equal(each.u, rig(kind, seed).run(30 + steps).u)


@pytest.mark.parametrize("kind", RIGS)
def test_two_rigs_with_two_keys_start_and_restart_in_each_others_hearing(kind):
    keys = ONE_KEY, OTHER_KEY
    together, apart = ([rig(kind, seed, keys[seed]) for seed in (0, 1)] for _ in range(2))
    for side in ("plant_side", "controller_side", None):
        run_in_earshot(together, 120)
        for loop, alone, key in zip(together, apart, keys, strict=True):
            np.testing.assert_array_equal(loop.u, alone.run(120).u)
            for each in (loop, alone) if side else ():
                restart(each, side, key)
    assert [each.controller_side.sessions for each in together] == [1, 1]


@pytest.mark.parametrize("kind", RIGS)
@pytest.mark.parametrize("side", ["plant_side", "controller_side"])
def test_a_lone_side_with_the_same_key_takes_no_session_that_works(kind, side):
    loop, lone = rig(kind, 1).run(30), getattr(rig(kind, 2), side)
    for _ in range(1500):
        if side == "plant_side":
            loop.controller_side.receive(lone.measure([0.0]))
            lone.receive(loop.run(1).commands[-1])
            lone.actuate()
        else:
            lone.receive(loop.run(1).frames[-1])
            loop.plant_side.receive(lone.command())
    assert loop.controller_side.sessions == 1
    assert lone.command_age == -1 if side == "plant_side" else lone.sessions == 0


def test_two_rigs_with_one_key_keep_their_plants_through_a_common_outage():
    """Its backlog makes each controller ask for a fresh start, while the other's plant calls."""
    keys = STABLE | {f"{link}.outages": [[50, 70]] for link in ("channel", "command")}
    for seed in range(0, 40, 2):
        rigs = [rig("tree code", each, keys=keys).run(120) for each in (seed, seed + 1)]
        run_in_earshot(rigs, 30)
        for each in rigs:
            assert each.controller_side.sessions == 2
            assert each.controller_side._session.number == each.plant_side._session


@pytest.mark.parametrize("kind", ["a quiet sensor", "bursts on a small radio"])
def test_a_recorded_call_costs_a_quiet_sensor_one_frame_and_an_outage_no_command(kind):
    keys = STABLE | {"channel.p": 0.0, "command.loss": 0.0, "channel.outages": [[200, 30]]}
    calm, loop = rig(kind, 1, keys=keys).run(400), rig(kind, 1, keys=keys).run(30)
    unheard = rig(kind, 1, keys=keys).plant_side
    for _ in range(370):
        assert not loop.controller_side.receive(unheard.measure([0.0]))
        unheard.actuate()
        loop.step()
    assert 0 <= sum(map(bool, loop.frames)) - sum(map(bool, calm.frames)) <= 1
    assert list(map(len, loop.commands[30:])) == list(map(len, calm.commands[30:]))


def test_a_plant_that_stood_by_gets_the_controller_once_the_own_has_timed_out():
    loop, spare = rig("tree code", 1, keys=STABLE).run(30), rig("tree code", 1, keys=STABLE)
    for _ in range(20):
        loop.run(1).controller_side.receive(spare.plant_side.measure([0.0]))
        spare.plant_side.actuate()
    loop.plant_side = spare.plant_side
    assert loop.run(45).controller_side.sessions == 1
    assert loop.run(25).controller_side.sessions == 2


def recording(kind, key, seed):
    """The messages of a run in which both sides restart, so that it has every kind of them."""
    loop = rig(kind, seed, key)
    for side in ("controller_side", "plant_side"):
        restart(loop.run(40), side, key)
    loop.run(40)
    return [each for each in chain(loop.frames, loop.commands) if each]


def damaged(data, rng):
    place = rng.randrange(len(data))
    flipped = data[:place] + bytes([data[place] ^ 1 << rng.randrange(8)]) + data[place + 1 :]
    return rng.choice([flipped, data[:place], data + rng.randbytes(2), rng.randbytes(len(data))])


class Tampering:
    """Puts other messages before and after each that a link delivers."""

    def __init__(self, link, others, rng):
        self.link, self.others, self.rng, self.delivered = link, others, rng, []

    def step(self, message):
        is_list, rng = isinstance(message, list), self.rng
        arrived = [each for each in chain(*[self.link.step(message)]) if each]
        arrived = [each for each in chain(*arrived) if each] if is_list else arrived
        sent = [each for each in (message if is_list else [message]) if each]
        alone = [each for each in sent if each[1] >> 4 & 5 != 5]  # a request's is a part of its own
        before = [damaged(each, rng) for each in alone] + rng.sample(self.others, 3)
        before += rng.sample(self.delivered, min(2, len(self.delivered)))
        self.delivered += arrived
        everything = [*before, *arrived, *arrived, rng.choice(self.others)]
        return [everything] if is_list else everything


@given(st.sampled_from(["pid", "tree code", "bursts on a small radio"]), st.integers(0, 2**32))
@pytest.mark.slow
def test_damaged_replayed_and_wrongly_keyed_messages_change_nothing(kind, seed):
    rng = random.Random(seed)
    with with_seeded_sessions(seed):
        others = recording(kind, ONE_KEY, seed) + recording(kind, OTHER_KEY, seed)
        calm, loop = rig(kind, seed).run(20), rig(kind, seed).run(20)
        others += filter(None, chain(loop.frames[:5], loop.commands[:5]))
        for each in (calm, loop):  # from here on, those are of an earlier session of this run
            restart(each, "controller_side")
            each.run(60)
        loop.up, loop.down = Tampering(loop.up, others, rng), Tampering(loop.down, others, rng)
        np.testing.assert_array_equal(loop.run(150).u, calm.run(150).u)
    assert loop.controller_side.sessions == calm.controller_side.sessions
    assert min(loop.plant_side.dropped, loop.controller_side.dropped) > 500


@pytest.mark.parametrize("kind", RIGS)
def test_a_recorded_run_moves_no_new_plant(kind):
    recorded, side = rig(kind, 1).run(100), rig(kind, 1).plant_side
    for command in recorded.commands:
        side.measure([0.0])
        assert not side.receive(command)
        assert side.actuate() == 0


def test_a_recorded_run_keeps_no_new_controller_from_its_plant():
    recorded, loop = rig("tree code", 1).run(400), rig("tree code", 2)
    followed = 0
    for frame in recorded.frames:
        followed += loop.controller_side.receive(frame)
        loop.step()
    assert followed <= 3, "only the calls with which a run begins, which nothing can date"
    assert ratio_to_simulate(loop, since=100) < 1.2
