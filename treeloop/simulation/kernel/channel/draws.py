"""What the channel will do to each step's packet, ACK and command, for many runs at once."""

from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Flags, Integers
from treeloop.common.limits import TICKS
from treeloop.common.links.arrival import law_ticks
from treeloop.common.links.directions import ack_passage
from treeloop.common.links.link import Link
from treeloop.common.links.transit import NEVER, first_arrivals, newest_arrived
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.plant import disturbances
from treeloop.common.protocol.messages import LinkState
from treeloop.common.streams import Uniforms, run_seed
from treeloop.observer.schedule import Schedule

from ..loop import Drawn
from .takeovers import takeovers_of


class Draws:
    """The very numbers that the three machines would draw."""

    def __init__(self, blueprint: Blueprint, runs: Sequence[int]) -> None:
        self._blueprint, self._runs = blueprint, runs
        self._seeds = [run_seed(blueprint.seed, run) for run in runs]
        self._steps = np.arange(blueprint.steps)
        self._states, self._state_at = _link_states(blueprint)

    def drawn(self) -> Drawn:
        """Return the start, the noise and the fate of every message, for each of the runs."""
        blueprint, uniforms, steps = self._blueprint, Uniforms(), self._steps
        model, seeds, states = blueprint.nominal, self._seeds, self._states
        lost, due = self._carry(blueprint.forward, [(s.p, s.outage_until) for s in states])
        commands = np.tile(steps * (TICKS if blueprint.acts_on_arrival else 1), (len(seeds), 1))
        if blueprint.commands:
            changes = [(s.command_loss, s.command_outage_until) for s in states]
            commands = self._carry(blueprint.commands, changes)[1]
        takeovers = np.zeros((len(seeds), 0, 2), np.int64)
        if blueprint.acts_on_arrival:
            due, commands, takeovers = self._on_arrival(lost, due, commands)
        if blueprint.commands:
            commands = newest_arrived(commands)
        if lost.shape[2] < blueprint.n:
            lost = lost[:, :, np.arange(blueprint.n) // blueprint.channel.packet_bits]
        x0 = np.array([disturbances.initial_state(model, uniforms, seed) for seed in seeds])
        w, v = disturbances.noise_of_runs(model, uniforms, seeds, 0, len(steps))
        heard, acked = newest_arrived(due), newest_arrived(self._acks())
        arrays = x0, w, v, lost, due[:, :: blueprint.every], heard, acked, commands, takeovers
        return Drawn(*map(np.ascontiguousarray, arrays))  # type: ignore[arg-type]

    def _carry(self, link: Link, changes: list[tuple[float | None, int]]) -> tuple[Flags, Integers]:
        """Return `Link.carry_runs`, given the loss rate and the outage's end in each state."""
        rates = np.array([link.p if p is None else p for p, _ in changes])[self._state_at]
        down = self._steps < np.array([until for _, until in changes])[self._state_at]
        in_ticks = self._blueprint.acts_on_arrival
        return link.carry_runs(self._blueprint.seed, self._runs, rates, down, in_ticks)

    def _on_arrival(
        self, lost: Flags, measurements: Integers, commands: Integers
    ) -> tuple[Integers, Integers, Integers]:
        """Turn the ticks of both directions into steps, and return the takeovers too."""
        blueprint, is_whole = self._blueprint, np.zeros(measurements.shape, np.bool_)
        is_whole[:, :: blueprint.every] = ~lost.any(axis=2)
        runs, due = law_ticks(np.where(is_whole, measurements, NEVER), blueprint.usual_ticks.law)
        due = np.where(is_whole, due, measurements // TICKS)  # `NEVER` stays what it is
        arrives = np.where(commands == NEVER, NEVER, commands + runs)
        return due, arrives // TICKS, takeovers_of(blueprint, arrives)

    def _acks(self) -> Integers:
        """Return the step at which each step's ACK takes effect, or `NEVER`."""
        feedback, steps = self._blueprint.scenario.feedback, self._steps
        passage = ack_passage(self._blueprint.scenario)
        own = np.zeros((len(self._seeds), len(steps)))
        due = first_arrivals(feedback, passage, self._seeds, "feedback", own, feedback.loss)
        period = feedback.period if self._blueprint.code_traits.has_memory else 0
        sent = (steps + 1) % (period or len(steps) + 1) == 0
        sent &= np.array([state.acks for state in self._states])[self._state_at]
        return np.where(sent & (due != NEVER), np.maximum(due, steps + 1), NEVER)


def _link_states(blueprint: Blueprint) -> tuple[list[LinkState], Integers]:
    """Return the states that the scheduled changes lead to, and which holds at each step."""
    scenario, schedule, states = blueprint.scenario, Schedule(blueprint), [LinkState()]
    steps = sorted({change.step for change in scenario.changes})
    for step in steps:
        schedule.reach(step)
        states.append(schedule.link or states[0])
    return states, np.searchsorted(steps, np.arange(blueprint.steps), side="right")


def news_ages(drawn: Drawn, by_commands: bool) -> Integers:
    """Return the age of the newest packet at each step: as heard, or as passed on `by_commands`."""
    if not by_commands:
        return np.arange(drawn.heard.shape[1]) - drawn.heard
    news = np.take_along_axis(drawn.heard, np.maximum(drawn.commanded, 0), axis=1)
    return np.arange(news.shape[1]) - np.where(drawn.commanded == NEVER, NEVER, news)
