"""Changing a running loop from outside: finding its observer, and hearing it confirm."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from treeloop.common.errors import InputError, Rejected, RunError
from treeloop.common.process.broker_access import BrokerAccess, topic_prefix
from treeloop.common.process.connection import Connection
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import Action, Hello, Request
from treeloop.runtime.requests import Value, checked_requests

ANSWER_WAIT_S = 5.0


async def until(condition: Callable[[], object], failure: str) -> None:
    for _ in range(int(ANSWER_WAIT_S / 0.01)):
        if condition():
            return
        await asyncio.sleep(0.01)
    raise RunError(failure)


async def confirmed(request: Request, heard: Callable[[], Hello | None]) -> None:
    """Wait for the observer to confirm a request. Raises its refusal, if that is its answer."""
    await until(
        lambda: (hello := heard()) and request.id in (hello.request, hello.refused),
        f"the observer did not accept the change of {request.action}; its log says why",
    )
    if (hello := heard()) and hello.refused == request.id:
        raise InputError(hello.refusal)


class _Listener:
    """Keeps the newest heartbeat of an observer that has a run."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self.hello: Hello | None = None

    def on_connect(self) -> None:
        self.hello = None

    on_disconnect = on_connect

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(Rejected):
            message = wire.decode(topic.removeprefix(self._prefix), payload)
            if isinstance(message, Hello) and message.role == "observer" and not retained:
                self.hello = message if message.run else None


async def send_changes(
    access: BrokerAccess, loop: str, changes: Sequence[tuple[Action, Value]], at: int | None = None
) -> int:
    """Make these changes, now or `at` a step. Return the step at which the last was taken."""
    requests = checked_requests(changes, None, at)
    prefix, log = topic_prefix(loop), logging.getLogger("treeloop")
    listener, topics = _Listener(prefix), [prefix + "hello/observer"]
    mqtt = Connection(access, f"treeloop{secrets.token_hex(6)}", topics, listener)
    connection = asyncio.ensure_future(mqtt.keep_up(ANSWER_WAIT_S, ANSWER_WAIT_S, log))
    try:
        while not mqtt.connected:
            if (await asyncio.wait([connection], timeout=0.01))[0]:
                connection.result()
        step = 0
        for done, unsent in enumerate(requests):
            await until(lambda: listener.hello, f"no observer runs loop {loop!r} at {access.url}")
            assert listener.hello is not None
            request = replace(unsent, run=listener.hello.run)
            mqtt.send(prefix + request.topic, wire.encode(request))
            try:
                await confirmed(request, lambda: listener.hello)
            except InputError as refusal:
                made = ", ".join(name for name, _ in changes[:done]) or "nothing"
                raise InputError(f"{refusal}. Changed before that: {made}") from None
            step = listener.hello.step if listener.hello else step
        return step
    finally:
        connection.cancel()
        await asyncio.gather(connection, return_exceptions=True)
