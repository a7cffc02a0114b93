"""A whole loop on this machine: broker and nodes as children, and the monitor in this process."""

import asyncio
import contextlib
import logging
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

from treeloop.common.defaults import BROKER_WAIT_S, DEFAULT_LOOP
from treeloop.common.errors import RunError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.process.broker_access import parse_broker, topic_prefix
from treeloop.common.process.options import EXIT_FAILED
from treeloop.common.process.shell import Shell
from treeloop.common.scenario.loading import to_toml
from treeloop.runtime.broker import LOOPBACK, free_port
from treeloop.runtime.children import Child
from treeloop.runtime.dashboard import Address, Dashboard
from treeloop.runtime.monitor import MonitorNode

_MOST_STARTS = 20
_GRACE_S = 4.0
_START_WAIT_S = 90.0
_NEWS_WAIT_S = 10.0
_POLL_S = 0.1
_PATIENT_KEEPALIVE_S = 3600
_log = logging.getLogger("treeloop")


class Launcher:
    """Starts a loop, and keeps it going until its run ends or `stopping` is set."""

    def __init__(
        self,
        monitor: MonitorNode,
        broker: str | None = None,
        loop_name: str = DEFAULT_LOOP,
        dashboard: Address | None = None,
        broker_wait_s: float = BROKER_WAIT_S,
    ) -> None:
        topic_prefix(loop_name)
        self.monitor, monitor.only_new_runs = monitor, True
        self.children: dict[str, Child] = {}
        self.dashboard_url: str | None = None
        self._port = free_port() if broker is None else None
        self._url = broker or f"mqtt://{LOOPBACK}:{self._port}"
        self.access = parse_broker(self._url) if broker else parse_broker(self._url, {})
        self._loop_name, self._address, self._broker_wait_s = loop_name, dashboard, broker_wait_s
        self.stopping = asyncio.Event()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Start everything. Whatever happens in this context, no process is left at its end."""
        async with contextlib.AsyncExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="treeloop-"))
            self.shell = Shell(self.monitor, self.access, self._loop_name, self._broker_wait_s)
            if self._port:
                # The caller's own code may hold up this event loop, and should lose no rows by it.
                self.shell.connection.promised_keepalive_s = _PATIENT_KEEPALIVE_S
            if self._address:
                dashboard = Dashboard(self.monitor, self.shell, self._address)
                stack.push_async_callback(dashboard.stop)
                self.dashboard_url = await dashboard.start()
            self._serving = asyncio.ensure_future(self.shell.serve())
            stack.push_async_callback(self._shut_down)
            self._start_children(self.monitor.blueprint, Path(folder) / "scenario.toml")
            yield

    def _start_children(self, blueprint: Blueprint, path: Path) -> None:
        path.write_text(to_toml(blueprint.scenario), encoding="utf-8")
        if self._port:
            self.children["broker"] = Child("broker", ["treeloop.runtime.broker", str(self._port)])
        shared = [str(path), "--child", f"--broker={self._url}", f"--loop={self._loop_name}"]
        shared += ["--wait=0", "--wait-for-monitor"]
        if self.monitor.forever:
            shared.append("--forever")
        for role in ("observer", "channel", "controller"):
            self.children[role] = Child(role, [f"treeloop.{role}", *shared])

    async def supervise(self) -> None:
        """Restart killed nodes and brokers, until the run has ended or `stopping` is set."""
        monitor = self.monitor
        # Waits are counted in polls, since a clock may run on while the machine sleeps.
        patience_s = _START_WAIT_S + self._broker_wait_s
        while not self.stopping.is_set():
            if (await asyncio.wait([self._serving], timeout=_POLL_S))[0]:
                return self._serving.result()
            patience_s -= _POLL_S
            if monitor.state != "waiting" or not self._broker_wait_s:
                patience_s = float("inf")
            elif patience_s < 0:
                raise RunError(f"the nodes did not find each other at {self.access.url}")
            ended = monitor.outcome is not None and monitor.outcome.verdict != "stopped"
            for child in self.children.values():
                code = child.process.poll()
                if code is None or (ended and not monitor.forever):
                    continue
                if code in (0, EXIT_FAILED) and await self._left_at_the_end(child):
                    break
                if child.name == "observer" or code > 0 or child.starts >= _MOST_STARTS:
                    raise child.failure()
                _log.warning("%s; starting it again", child.failure())
                child.start()
        return None

    async def _left_at_the_end(self, child: Child) -> bool:
        """Return whether a node left because the run is over, and not because it was told to.

        It can be gone long before the news reaches us. That news comes before its farewell.
        """
        monitor = self.monitor
        if monitor.forever or child.name == "broker":
            return False
        for _ in range(int(_NEWS_WAIT_S / _POLL_S)):
            if self._serving.done() or self.stopping.is_set():
                return True
            if monitor.outcome is not None and monitor.outcome.verdict != "stopped":
                return True
            heard = (peer.hello for peer in monitor.peers.values())
            if any(hello.role == child.name and hello.state == "gone" for hello in heard):
                break
            await asyncio.sleep(_POLL_S)
        return False

    async def _shut_down(self) -> None:
        """End the observer, then the other nodes once they have reported, then the broker."""
        children, monitor = dict(self.children), self.monitor
        try:
            if "observer" in children:
                await children["observer"].end(_GRACE_S)
            for _ in range(int(_GRACE_S / 0.02)):
                await asyncio.sleep(0.02)
                if self._serving.done() or not (monitor.outcome and monitor.recorder):
                    break
                if monitor.recorder.closed:
                    break
            self.shell.stop()
            nodes = [child for name, child in children.items() if name != "broker"]
            await asyncio.gather(*(child.end(_GRACE_S) for child in nodes))
            await self._serving
        finally:
            self._serving.cancel()
            await asyncio.gather(*(child.end(1.5) for child in children.values()))
