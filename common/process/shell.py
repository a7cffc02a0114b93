"""The asyncio shell: ties a node to MQTT, with one timer."""

import asyncio
import contextlib
import math
import select
import selectors
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from treeloop.common.defaults import BROKER_WAIT_S
from treeloop.common.errors import Rejected, TreeloopError
from treeloop.common.process.broker_access import BrokerAccess, topic_prefix
from treeloop.common.process.connection import Connection
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import Message
from treeloop.common.protocol.node import Node

T = TypeVar("T")
_FAREWELL_S = 2.0
_LAST_WORDS_EVERY_S = 0.25
_TOUCH_EVERY_S = 0.1


class _Selector(selectors.SelectSelector):
    """Forgets closed sockets, as epoll does.

    aiomqtt registers a socket from another thread, which can be after the socket has closed.
    """

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        """Wait for events, and drop any closed socket that makes the wait fail."""
        try:
            return super().select(timeout)
        except OSError:
            closed = [key for key in self.get_map().values() if _is_closed(key.fd)]
            if not closed:
                raise
            for key in closed:
                self.unregister(key.fd)
            return []


def _is_closed(descriptor: int) -> bool:
    try:
        select.select([descriptor], [], [], 0)
    except OSError:
        return True
    return False


def run_async(main: Coroutine[Any, Any, T]) -> T:
    """Run on `select`, whose timers are finer than epoll's millisecond. Windows needs it too."""
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(_Selector())) as runner:
        return runner.run(main)


class Shell:
    """Passes messages and the time to a node, and publishes what it returns."""

    def __init__(
        self,
        node: Node,
        access: BrokerAccess,
        loop_name: str,
        broker_wait_s: float = BROKER_WAIT_S,
        health_file: Path | None = None,
    ) -> None:
        self.node = node
        self._prefix = topic_prefix(loop_name)
        self._broker_wait_s = broker_wait_s or math.inf
        self._health_file, self._touch_s = health_file, -math.inf
        self._loop = asyncio.get_running_loop()
        self._over = asyncio.Event()
        self._crash: Exception | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._waiting: list[Message] = []
        will = node.will()
        self._farewell, self._heard_farewell = wire.encode(will), asyncio.Event()
        self.connection = Connection(
            access,
            f"treeloop{node.id}",
            [self._prefix + topic for topic in node.subscriptions],
            self,
            (self._prefix + will.topic, self._farewell),
            self._on_drained,
        )
        self.connection.promised_keepalive_s = node.longest_stall_s
        if node.blueprint.lockstep:  # no steps pile up, and looking for more would slow each one
            self.connection.read_at_once = 1

    async def serve(self) -> None:
        """Run until the node finishes or `stop` is called. Raises the node's failure, if any."""
        node = self.node
        later_wait_s = max(self._broker_wait_s, node.peer_timeout_s)
        keeping_up = self.connection.keep_up(self._broker_wait_s, later_wait_s, node.log)
        task = asyncio.ensure_future(keeping_up)
        task.add_done_callback(lambda _: self._over.set())
        self._on_timer()
        try:
            await self._over.wait()
        finally:
            self._over.set()
            if self._timer:
                self._timer.cancel()
            if task.done() and not task.cancelled():
                gave_up = task.exception()
                if isinstance(gave_up, TreeloopError) and not node.failure:
                    node.fail(gave_up)  # so that what it saves names the true cause
            try:
                self.publish(node.stop(self._loop.time()))
                # amqtt drops what it has not yet passed on when a client leaves. Once our own last
                # message has come back, all before it are through.
                if self.connection.connected:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._heard_farewell.wait(), _FAREWELL_S)
                await self._repeat_last_words()
            finally:
                # A cancellation can be lost in a race with a time-out inside the client.
                while task.cancel():
                    await asyncio.wait([task], timeout=1.0)
        if failure := self._crash or node.failure or (not task.cancelled() and task.exception()):
            raise failure

    async def _repeat_last_words(self) -> None:
        """Go on saying why the node has failed, for a monitor that is only slow to start."""
        if words := self.node.last_words():
            for _ in range(round(self.node.lingers_s / _LAST_WORDS_EVERY_S)):
                if self.connection.connected:
                    await asyncio.sleep(_LAST_WORDS_EVERY_S)
                    self.publish([words])

    def stop(self) -> None:
        self._over.set()

    def publish(self, messages: list[Message]) -> None:
        for message in messages:
            self.connection.send(self._prefix + message.topic, wire.encode(message))

    def on_connect(self) -> None:
        self._drive(self.node.connected)

    def on_disconnect(self) -> None:
        self.node.disconnected()

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        """Decode a message, and keep it until all that are waiting have been read."""
        if self._over.is_set():
            if payload == self._farewell:
                self._heard_farewell.set()
            return
        try:
            if retained or not topic.startswith(self._prefix):
                raise Rejected("a retained message, which cannot be of this run")
            self._waiting.append(wire.decode(topic[len(self._prefix) :], payload))
        except Rejected as reason:
            self.node.reject(str(reason), self._loop.time())

    def _on_drained(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting:
            self._drive(partial(self.node.receive_all, waiting))

    def _on_timer(self) -> None:
        self._timer = None
        self._on_drained()
        self._drive(self.node.tick)
        if self._health_file and self.connection.connected and self._loop.time() >= self._touch_s:
            self._touch_s = self._loop.time() + _TOUCH_EVERY_S
            self._health_file.touch()

    def _drive(self, event: Callable[[float], list[Message]]) -> None:
        if self._over.is_set():
            return
        try:
            now_s = self._loop.time()
            self.node.awake(now_s)
            self.publish(event(now_s))
        except Exception as error:  # asyncio or paho would swallow it, and the loop would hang
            self._crash = error
        if self._crash or self.node.finished:
            self._over.set()
            return
        deadline_s = self.node.deadline_s
        if self._timer is None or deadline_s < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(max(deadline_s, 0.0), self._on_timer)
