"""A plant under the noise of `simulate`, controlled through the two sides."""

import random
from collections import deque
from itertools import chain
from unittest import mock

import numpy as np

import treeloop
from treeloop.common.planning.blueprint import resolve
from treeloop.common.plant.timetable import Timetable
from treeloop.observer.plant import Plant
from treeloop.observer.schedule import Schedule

SIDES = treeloop.PlantSide, treeloop.ControllerSide
BOTH_WAYS = {"channel.kind": "packet", "channel.p": 0.1, "command.loss": 0.1}
WITH_PACKET_LOSSES = (
    *("template", "pid", "two-way"),
    *("three-state-packet", "three-state-bursty", "three-state-trace"),
)


def with_seeded_sessions(seed):
    """A context in which the sides' random numbers, and so all their bytes, repeat."""
    return mock.patch("secrets.randbits", random.Random(seed).getrandbits)


class SidesLoop:
    """Any of its sides and links may be replaced between two steps."""

    def __init__(self, source, overrides=None, **options):
        given = treeloop.load(source, overrides, **options)
        self.plant_side, self.controller_side = (
            treeloop.PlantSide(given),
            treeloop.ControllerSide(given),
        )
        self.scenario = self.plant_side.scenario
        self.up, self.down = treeloop.Link.pair(self.scenario)
        self.blueprint = resolve(self.scenario)
        self.plant, self._schedule = Plant(self.blueprint), Schedule(self.blueprint)
        model = self.blueprint.nominal
        self._inputs = deque(
            [np.zeros(model.inputs)] * (model.input_delay + 1), model.input_delay + 1
        )
        self.x, self.u, self.frames, self.commands = [], [], [], []

    def sense(self):
        push = self._schedule.reach(len(self.x))
        self.plant.load = self._schedule.load
        if push is not None:
            self.plant.push(push)
        self.x.append(self.plant.x)
        return self.plant.measure() + self.blueprint.nominal.D @ self._inputs[0]

    def drive(self, u):
        self.u.append(u)
        self._inputs.append(u)
        driving = list(self._inputs)[: self.blueprint.nominal.driving_steps]
        self.plant.advance(list(chain(*driving)))

    def step(self, commands=1):
        """Run one step, in which the controller's side is asked for so many commands."""
        self.frames.append(self.plant_side.measure(self.sense()))
        for frame in self.up.step(self.frames[-1]):
            self.controller_side.receive(frame)
        made = [self.controller_side.command() for _ in range(commands)]
        self.commands += made
        for command in chain(*self.down.step(made)):
            self.plant_side.receive(command)
        self.drive(self.plant_side.actuate())

    def run(self, steps=None):
        for _ in range(steps or self.scenario.steps):
            self.step()
        return self

    def costs(self):
        """The weighted cost of each step so far."""
        targets = Timetable(self.scenario, self.blueprint.nominal).targets(np.arange(len(self.x)))
        return self.blueprint.regulator.stage_costs(np.array(self.x), np.array(self.u), targets)

    def simulated(self):
        return treeloop.simulate(self.scenario, steps=len(self.x))

    def mean_bytes(self):
        return tuple(
            np.mean([len(each) for each in sent if each]) for sent in (self.frames, self.commands)
        )


def paired_costs(name, overrides, runs, steps):
    """The weighted costs of the sides and of `simulate`, in a row for each seed."""
    scenario = treeloop.PlantSide(name, overrides).scenario
    loops = (SidesLoop(scenario, seed=seed).run(steps) for seed in range(runs))
    return np.array(
        [(each.costs().mean(), each.simulated().summary["weighted_cost"]) for each in loops]
    )


def ratio_to_simulate(loop, since=0):
    """The sides' cost from a step on, over that of the emulator under the same noise."""
    own, result = loop.costs(), loop.simulated()
    loop.x, loop.u = list(result.x), list(result.u)
    return own[since:].sum() / loop.costs()[since:].sum()
