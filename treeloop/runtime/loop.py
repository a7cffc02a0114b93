"""A live loop for Python programs, tests and notebooks."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from treeloop.common.arrays import Floats
from treeloop.common.defaults import DEFAULT_LOOP, DEFAULT_SCENARIO
from treeloop.common.errors import RunError
from treeloop.common.planning.blueprint import resolve
from treeloop.common.protocol.messages import Action, Hello
from treeloop.records.folder import check_free
from treeloop.records.ledger import Block
from treeloop.records.recording import Recording
from treeloop.results import Result
from treeloop.runtime.dashboard import Address
from treeloop.runtime.launcher import Launcher
from treeloop.runtime.monitor import MonitorNode
from treeloop.runtime.remote import confirmed
from treeloop.runtime.requests import Value, checked_requests
from treeloop.scenarios import Overrides, Source, load
from treeloop.scoring.columns import columns_of
from treeloop.scoring.summary import Summary

KEPT_STEPS = 200_000


@dataclass(frozen=True, eq=False)
class Step:
    """One step of a live loop. What its telemetry did not deliver is NaN or None.

    It has the `step`'s number, the state `x`, the input `u`, the estimate `xhat`, the measurement
    `y`, the decoder's `lag` and the `encoder_memory` in steps, and whether the command `missed` its
    deadline.

    >>> import asyncio
    >>> async def first_step():
    ...     async with live("scalar", {"clock.mode": "lockstep"}, steps=5) as loop:
    ...         return await anext(aiter(loop))
    >>> step = asyncio.run(first_step())
    >>> step.step, step.x.shape
    (0, (1,))
    """

    step: int
    x: Floats
    u: Floats
    xhat: Floats
    y: Floats
    lag: int | None
    encoder_memory: int
    missed: bool


class LiveLoop:
    """A running loop, which `live` makes. Iterate over it for each `Step` as it happens.

    The loop never waits for the reader, and steps come up to a tenth of a second after they happen.
    To decide on a change from what you see, `pause(step=40)` at the start, read up to step 39,
    change from step 41 on, and `resume`.

    >>> import asyncio
    >>> async def watch():
    ...     async with live("scalar", {"clock.mode": "lockstep"}, steps=3) as loop:
    ...         return [each.step async for each in loop]
    >>> asyncio.run(watch())
    [0, 1, 2]
    """

    def __init__(self, launcher: Launcher) -> None:
        self._launcher, self._monitor = launcher, launcher.monitor
        self._columns = columns_of(self._monitor.blueprint)
        self._rows: deque[Floats] = deque(maxlen=KEPT_STEPS)
        self._unread: deque[Floats] = deque(maxlen=KEPT_STEPS)
        self._news = asyncio.Event()
        self._monitor.on_begin.append(self._rows.clear)
        self._monitor.on_block.append(self._add)
        self._monitor.on_close.append(self._close)
        self.result: Result | None = None
        """Set when the run has ended, and at the latest when the context is left."""
        self._supervisor = asyncio.ensure_future(launcher.supervise())
        self._supervisor.add_done_callback(lambda _: self._news.set())

    def __repr__(self) -> str:
        name, state = self._monitor.blueprint.scenario.name, self._monitor.state
        return f"LiveLoop(name={name!r}, state={state!r}, broker={self.broker!r})"

    @property
    def broker(self) -> str:
        """The broker's URL, for an outside device or `treeloop change`."""
        return self._launcher.access.url

    @property
    def dashboard(self) -> str | None:
        """The URL of the dashboard, or None if it is not served."""
        return self._launcher.dashboard_url

    @property
    def pids(self) -> dict[str, int]:
        """The process of each node, and of the embedded broker."""
        return {name: child.process.pid for name, child in self._launcher.children.items()}

    async def __aiter__(self) -> AsyncIterator[Step]:
        while self._unread or not self._supervisor.done():
            if not self._unread:
                self._news.clear()
                await self._news.wait()
                continue
            columns = self._columns.view(self._unread.popleft()[None])
            row = {name: each[0] for name, each in columns.items()}
            lag = None if math.isnan(row["lag"]) else int(row["lag"])
            yield Step(
                *(int(row["step"]), row["x"], row["u"], row["xhat"], row["y"]),
                *(lag, int(row["encoder_memory"]), bool(row["missed"])),
            )
        self._supervisor.result()

    async def wait(self) -> Result:
        """Wait until the run ends, and return its `Result`, with the newest 200,000 steps."""
        await asyncio.shield(self._supervisor)
        if self.result is None:
            raise RunError("the loop ended before its first step")
        return self.result

    async def change(
        self,
        *,
        p: float | None = None,
        outage: int | None = None,
        acks: bool | None = None,
        command_loss: float | None = None,
        command_outage: int | None = None,
        setpoint: Value | None = None,
        push: Value | None = None,
        load: Value | None = None,
        step: int | None = None,
    ) -> None:
        """Change the running loop. If one of the changes does not fit it, none is made.

        Args:
            p: the new loss rate of the measurements.
            outage: for how many steps to cut the measurements.
            acks: false cuts the ACKs, and true restores them.
            command_loss, command_outage: as `p` and `outage`, for a link of the commands.
            setpoint: the state to hold, with a number for each state.
            push: a jump of the state, with a number for each state.
            load: what is added to the input from now on, with a number for each input.
            step: the step at which they take effect, so that a test repeats. Without it, that is
                the loop's next step, which is well ahead of the last `Step` that was read. A step
                that has passed is an `InputError`. None has passed when the context is entered, nor
                beyond a `pause`.

        >>> import asyncio
        >>> async def pushed():
        ...     async with live("scalar", {"clock.mode": "lockstep"}, steps=9) as loop:
        ...         await loop.change(push=[1.0], step=3)
        ...         return await loop.wait()
        >>> [change.step for change in asyncio.run(pushed()).scenario.changes]
        [3]
        """
        wanted: dict[Action, Value | None] = {
            "p": p,
            "outage": outage,
            "acks": acks,
            "command_loss": command_loss,
            "command_outage": command_outage,
            "setpoint": setpoint,
            "push": push,
            "load": load,
        }
        changes = [(action, value) for action, value in wanted.items() if value is not None]
        await self._ask(changes, step)

    async def pause(self, *, step: int | None = None) -> None:
        """Hold the plant's clock: now, or once `step` has been measured.

        With a `step` it returns at once. The steps before that one can then be read, and a change
        can take effect from the one after it.
        """
        await self._ask([("pause", 0.0)], step)

    async def resume(self) -> None:
        """Let the clock go on after `pause`."""
        await self._ask([("resume", 0.0)])

    async def restart(self) -> None:
        """End this run, and begin another with new noise."""
        await self._ask([("restart", 0.0)])

    async def _ask(self, wanted: list[tuple[Action, Value]], step: int | None = None) -> None:
        monitor = self._monitor
        requests = checked_requests(wanted, monitor.blueprint, step)
        if step is not None and not (monitor.run or self._supervisor.done()):
            monitor.requests_for_the_start += requests
            return
        while monitor.state == "waiting" and not self._supervisor.done():
            await asyncio.sleep(0.01)

        def heard() -> Hello:
            return monitor.peers["observer"].hello

        for request in requests:
            if self._supervisor.done():
                self._supervisor.result()
                raise RunError("the run has ended")
            self._launcher.shell.publish([replace(request, run=monitor.run)])
            await confirmed(request, heard)

    def _add(self, block: Block) -> None:
        self._rows.extend(block.table)
        self._unread.extend(block.table)
        self._news.set()

    def _close(self, summary: Summary, recording: Recording) -> None:
        table = np.array(self._rows).reshape(-1, self._columns.layout.width)
        costs = np.array([np.inf if summary.diverged else summary.cost], float)
        scenario = recording.scenario(summary.steps + summary.diverged)
        self.result = Result(scenario, summary, costs, self._columns.view(table), recording.folder)


@contextlib.asynccontextmanager
async def live(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    steps: int | None = None,
    seed: int | None = None,
    broker: str | None = None,
    loop: str = DEFAULT_LOOP,
    out: str | Path | None = None,
    dashboard: bool = False,
) -> AsyncIterator[LiveLoop]:
    """Run the three processes over MQTT for as long as the context lasts. It gives a `LiveLoop`.

    Leaving the context stops the run and every process.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        steps, seed: short for overriding these two keys. With 0 steps the run has no end.
        broker: the URL of an MQTT broker. By default an embedded one runs on loopback.
        loop: the name under which the topics live, so that several loops can share a broker.
        out: a folder to save the run in. Without it, no file is written.
        dashboard: whether to serve the page, whose URL is then `LiveLoop.dashboard`.

    >>> import asyncio
    >>> async def main():
    ...     async with live("scalar", {"clock.mode": "lockstep"}, steps=20) as loop:
    ...         return await loop.wait()
    >>> asyncio.run(main()).summary["verdict"]
    'completed'
    """
    blueprint = resolve(load(scenario, overrides, steps=steps, seed=seed))
    folder = None if out is None else Path(out)
    if folder:
        check_free(folder)
    monitor = MonitorNode(blueprint, folder, keep=folder is not None)
    launcher = Launcher(monitor, broker, loop, Address() if dashboard else None)
    async with launcher.running():
        running = LiveLoop(launcher)
        try:
            yield running
        finally:
            launcher.stopping.set()
            await running._supervisor
