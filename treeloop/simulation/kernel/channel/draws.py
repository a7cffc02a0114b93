"""What the channel will do to each step's packet, ACK and command, for many runs at once."""

from collections.abc import Callable, Sequence

import numpy as np

from common.arrays import Floats, Integers
from common.links.directions import Direction, bursts_of
from common.links.trace import LogReplay
from common.planning.blueprint import Blueprint
from common.plant import disturbances
from common.protocol.messages import LinkState
from common.scenario.schema import REORDER_STEPS, LinkSettings
from common.streams import Uniforms, run_seed
from observer.schedule import Schedule
from treeloop.simulation.kernel.controller.decoders import Flags
from treeloop.simulation.kernel.loop import Drawn

NEVER = -1


class Draws:
    """The very numbers that the three machines would draw."""

    def __init__(self, blueprint: Blueprint, runs: range) -> None:
        self._blueprint, self._runs, self._uniforms = blueprint, runs, Uniforms()
        self._seeds = [run_seed(blueprint.seed, run) for run in runs]
        self._steps = np.arange(blueprint.scenario.steps)
        self._states, self._state_at = _link_states(blueprint)

    def drawn(self) -> Drawn:
        blueprint, uniforms, steps = self._blueprint, self._uniforms, self._steps
        model, seeds = blueprint.model, self._seeds
        lost, due = self._carry(lambda each: each.forward, "transit", "p", "outage_until")
        commands = np.tile(steps, (len(seeds), 1))
        if blueprint.backward:
            keys = ("order", "command_loss", "command_outage_until")
            commands = _newest(self._carry(lambda each: each.backward, *keys)[1])
        if lost.shape[2] < blueprint.n:
            lost = lost[:, :, np.arange(blueprint.n) // blueprint.channel.packet_bits]
        arrays = (
            np.array([disturbances.initial_state(model, uniforms, seed) for seed in seeds]),
            *disturbances.noise_of_runs(model, uniforms, seeds, 0, len(steps)),
            *(lost, due, _newest(due), _newest(self._acks()), commands),
        )
        return Drawn(*map(np.ascontiguousarray, arrays))  # type: ignore[arg-type]

    def _draw(self, stream: str, width: int) -> Floats:
        steps = len(self._steps)
        return np.array(
            [self._uniforms.draw(each, stream, 0, steps, width) for each in self._seeds]
        )

    def _by_step(self, values: Sequence[object]) -> Floats:
        """From one value for each state of the link."""
        return np.array(values)[self._state_at]

    def _carry(
        self, way: Callable[[Blueprint], Direction | None], stream: str, p: str, down_until: str
    ) -> tuple[Flags, Integers]:
        """`Carrier.carry`: the lost packets of each step, and when the others arrive."""
        direction = way(self._blueprint)
        assert direction is not None
        due = self._transit(direction.settings, stream)
        rates = [getattr(state, p) for state in self._states]
        if direction.settings.kind == "trace":
            ways = (way(self._blueprint.for_run(run)) for run in self._runs)
            fates = [LogReplay(each).fates(0, len(self._steps)) for each in ways if each]
            lost, late = map(np.array, zip(*fates, strict=True))
            due = np.where(due == NEVER, NEVER, due + late)
        elif direction.settings.kind == "gilbert-elliott":
            lost = self._bursts(direction, rates)
        else:
            rate = self._by_step([direction.twin.p if each is None else each for each in rates])
            lost = self._draw(direction.title, direction.packets) < rate[:, None]
        down = self._steps < self._by_step([getattr(state, down_until) for state in self._states])
        gone = (due == NEVER) | down | lost.all(axis=2)
        return lost | gone[:, :, None], np.where(gone, NEVER, due)

    def _bursts(self, direction: Direction, rates: list[float | None]) -> Flags:
        """Each draw either sets the chain's state, keeps it or turns it over."""
        chain, packets = bursts_of(direction.settings), direction.packets
        chains = [chain if p is None else chain.with_mean_loss(p) for p in rates]
        odds = self._by_step([(1 - each.bad_to_good, each.good_to_bad) for each in chains])
        stay, enter = np.repeat(odds, packets, axis=0).T
        stay[0] = enter[0] = chains[int(self._state_at[0])].bad_share
        draws = self._draw(direction.title, 2 * packets).reshape(len(self._seeds), -1, 2)
        from_bad, from_good = draws[:, :, 0] < stay, draws[:, :, 0] < enter
        turned = np.logical_xor.accumulate(from_good & ~from_bad, axis=1)
        last_set = np.maximum.accumulate((from_bad == from_good) * np.arange(len(stay)), axis=1)
        bad = np.take_along_axis(from_good ^ turned, last_set, axis=1) ^ turned
        lost: Flags = draws[:, :, 1] < np.where(bad, chain.loss_bad, chain.loss_good)
        return lost.reshape(len(self._seeds), -1, packets)

    def _transit(self, settings: LinkSettings, stream: str, loss: float = 0.0) -> Integers:
        """`Transit.arrivals`, of the first copy. A second one brings nothing new."""
        due = np.tile(self._steps + settings.delay, (len(self._seeds), 1))
        if loss or settings.jitter or settings.reorder:
            lost, jitter, reorder = np.moveaxis(self._draw(stream, 5), 2, 0)[:3]
            due += (jitter * (settings.jitter + 1)).astype(np.int64)
            due += REORDER_STEPS * (reorder < settings.reorder)
            due[lost < loss] = NEVER
        for start, length in settings.outages:
            due[:, start : start + length] = NEVER
        return due

    def _acks(self) -> Integers:
        feedback, steps = self._blueprint.scenario.feedback, self._steps
        due = self._transit(feedback, "feedback", feedback.loss)
        period = feedback.period if self._blueprint.is_tree else 0
        sent = (steps + 1) % (period or len(steps) + 1) == 0
        sent &= self._by_step([state.acks for state in self._states]) > 0
        return np.where(sent & (due != NEVER), np.maximum(due, steps + 1), NEVER)


def _link_states(blueprint: Blueprint) -> tuple[list[LinkState], Integers]:
    """Those that the scheduled changes lead to, and which of them holds at each step."""
    scenario, schedule, states = blueprint.scenario, Schedule(blueprint), [LinkState()]
    steps = sorted({change.step for change in scenario.changes})
    for step in steps:
        schedule.reach(step)
        states.append(schedule.link or states[0])
    return states, np.searchsorted(steps, np.arange(scenario.steps), side="right")


def _newest(due: Integers) -> Integers:
    """At each step, the newest step whose message has arrived."""
    runs, sent = np.nonzero((due != NEVER) & (due < due.shape[1]))
    newest = np.full(due.size, NEVER)
    np.maximum.at(newest, runs * due.shape[1] + due[runs, sent], sent)
    return np.maximum.accumulate(newest.reshape(due.shape), axis=1)


def news_ages(drawn: Drawn) -> Integers:
    """How old the newest packet is that each step's input can rest on."""
    news = np.take_along_axis(drawn.heard, np.maximum(drawn.commanded, 0), axis=1)
    ages: Integers = np.arange(news.shape[1]) - np.where(drawn.commanded == NEVER, NEVER, news)
    return ages
