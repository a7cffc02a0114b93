"""Random faults between the two sides. TREELOOP_TEST_SCHEDULES / 16 long schedules run."""

import gc
import os
import random
import sys
from functools import lru_cache
from types import FunctionType, ModuleType

import numpy as np
import pytest

import treeloop
from tests.support.mischief import Mischief
from tests.support.sides import BOTH_WAYS, SidesLoop, with_seeded_sessions
from treeloop.common.protocol.frames import STEP_WRAP

SCHEDULES = max(1, int(os.environ.get("TREELOOP_TEST_SCHEDULES", "100")) // 16)
RESTARTS_END = 500  # then the plant's side counts on until it has wrapped
SHARED = type, ModuleType, FunctionType
CACHE = type(lru_cache(len))
SCENARIOS = [
    ("template", {"controller.estimator": "kalman"}),
    ("cart-stick", {}),
    ("cart-stick", {"controller.estimator": "kalman", "code.n": 24, "channel.packet_bits": 8}),
    ("template", {"code.every": 2, "plant.input_delay": 1.5, "controller.estimator": "kalman"}),
    ("pid", {"code.history": 1, "plant.dt": 0.01}),
    ("template", {"code.field": 256, "command.delay": 1, "feedback.period": 1}),
]


def reachable(root):
    """The size of each object that this one leads to, by its id."""
    sizes, waiting = {}, [root]
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, CACHE) and thing.cache_info().maxsize:
            continue  # the filters' covariances, which take 100,000 steps to reach their bound
        if id(thing) not in sizes and not isinstance(thing, SHARED):
            sizes[id(thing)] = sys.getsizeof(thing)
            waiting += gc.get_referents(thing)
    return sizes


def held_bytes(side):
    return sum(reachable(side).values())


class Witness:
    """Knows what the plant's side has measured and applied, and holds the controller's to that."""

    def __init__(self, loop):
        self.loop, self.truth, self.checked = loop, {}, 0
        self.played = {}  # the first step of each session at which a command acted
        self.runs = {}  # a number for each plant side, also by each of its sessions
        sense = loop.sense
        loop.sense = lambda: setattr(self, "y", sense()) or self.y

    def look(self):
        plant, controller, blueprint = (
            self.loop.plant_side,
            self.loop.controller_side,
            self.loop.blueprint,
        )
        track = getattr(plant._end.quantizer, "_track", None)
        self.runs[plant._session] = run = self.runs.setdefault(plant, len(self.runs))
        self.truth[run, plant.step - 1] = self.y, self.loop.u[-1], track
        if plant.command_age >= 0:
            self.played.setdefault(plant._session, plant.step - 1)
        session, end = controller._session, controller._end
        if session is None or end.is_blind or session.joined is not None:
            return
        run, settled = self.runs[session.number], end.decoder.past.end - 1
        first = session.first_packet * blueprint.every
        for step in range(first, end.inputs.known)[-2:]:
            # A start of plain packets does not tell the input that an earlier session left held.
            is_left = blueprint.plain_code and first and step < self.played.get(session.number, 1e9)
            u = end.inputs.acting.get(step + blueprint.model.input_delay)
            if u is not None and not is_left:
                np.testing.assert_array_equal(u, self.truth[run, step][1])
        if settled < session.first_packet:
            return
        y, _, track = self.truth[run, settled * blueprint.every]
        belief = end._estimator.anchor
        if blueprint.tracker:
            assert (belief.mean.tolist(), belief.size[0]) == track
        elif blueprint.plain_code:
            assert end._reading.y == pytest.approx(self.truth[run, end._reading.step][0], rel=1e-6)
        else:
            off_by = np.abs(blueprint.model.C @ belief.centre - y) / blueprint.lattice.bin_width
            assert off_by.max() <= 0.5 + 1e-6
        self.checked += 1


def run_under_faults(seed, steps):
    rng = random.Random(seed)
    name, keys = SCENARIOS[seed % len(SCENARIOS)]
    loop = SidesLoop(name, BOTH_WAYS | keys, seed=seed)
    loop.up, loop.down, witness = Mischief(rng), Mischief(rng), Witness(loop)
    restarts = {rng.randrange(steps): ["controller_side"] for _ in range(3 + steps // 1000)}
    restarts |= {rng.randrange(RESTARTS_END): ["plant_side"] for _ in range(3)}
    restarts |= {rng.randrange(RESTARTS_END): ["plant_side", "controller_side"]}
    for step in range(steps):
        for side in restarts.get(step, ()):
            setattr(loop, side, type(getattr(loop, side))(loop.scenario))
        loop.step(commands=rng.choices([1, 0, 2], [98, 1, 1])[0])
        witness.look()
    assert witness.checked > 0.8 * steps
    assert min(loop.plant_side.dropped, loop.controller_side.dropped) > 0
    loop.up, loop.down = treeloop.Link(None), treeloop.Link(None)
    assert loop.run(80).plant_side.command_age == 0, "once the faults end, the loop is whole again"
    assert loop.controller_side.lag == 0
    return loop


@pytest.mark.parametrize("seed", range(len(SCENARIOS)))
def test_no_fault_raises_or_misplaces_a_bin(seed):
    with with_seeded_sessions(seed):
        run_under_faults(seed, RESTARTS_END + 200)


@pytest.mark.parametrize("seed", range(100, 100 + SCHEDULES))
@pytest.mark.slow
def test_nor_past_the_wrap_of_the_counter(seed):
    with with_seeded_sessions(seed):
        loop = run_under_faults(seed, RESTARTS_END + STEP_WRAP + 400)
    assert loop.plant_side.step > STEP_WRAP + 300


@pytest.mark.parametrize("is_heard", [True, False], ids=["under faults", "in an outage"])
@pytest.mark.parametrize("code", [{}, {"code.field": 256}, {"code.kind": "plain"}], ids=str)
@pytest.mark.slow
def test_neither_side_grows_once_its_buffers_are_full(code, is_heard):
    keys = {"plant.A": [[0.95, 0.05], [0, 0.9]], "feedback.max_memory": 500}
    loop, rng = SidesLoop("template", BOTH_WAYS | keys | code).run(20), random.Random(0)
    loop.up = Mischief(rng) if is_heard else treeloop.Link({"kind": "packet", "p": 1})
    loop.down = Mischief(rng)
    sides = loop.plant_side, loop.controller_side

    def usual_bytes():
        """A backlog takes room for a while. A leak would raise the median too."""
        return np.median([loop.run(200) and sum(map(held_bytes, sides)) for _ in range(15)])

    loop.run(STEP_WRAP + 500)
    before = usual_bytes()
    assert usual_bytes() - before < 8 * 3000, "less than one reference a step"
