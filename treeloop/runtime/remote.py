"""Changing a running loop from outside: finding its observer, and hearing it confirm."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Callable, Sequence

from common.errors import Rejected, RunError
from common.process.broker_access import BrokerAccess, topic_prefix
from common.process.link import Link
from common.protocol import wire
from common.protocol.messages import Action, Hello, Request
from treeloop.runtime.monitor import checked_request

ANSWER_WAIT_S = 5.0


async def until(condition: Callable[[], object], failure: str) -> None:
    for _ in range(int(ANSWER_WAIT_S / 0.01)):
        if condition():
            return
        await asyncio.sleep(0.01)
    raise RunError(failure)


async def confirmed(request: Request, heard: Callable[[], Hello | None]) -> None:
    await until(
        lambda: (hello := heard()) and hello.request == request.id,
        f"the observer did not accept the change of {request.action}; its log says why",
    )


class _Ears:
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
    access: BrokerAccess, loop: str, changes: Sequence[tuple[Action, float]]
) -> int:
    """Gives the step at which the last of them was taken."""
    for action, value in changes:
        checked_request("", action, value)
    prefix, log = topic_prefix(loop), logging.getLogger("treeloop")
    ears = _Ears(prefix)
    link = Link(access, f"treeloop{secrets.token_hex(6)}", [prefix + "hello/observer"], ears)
    connection = asyncio.ensure_future(link.keep_up(ANSWER_WAIT_S, ANSWER_WAIT_S, log))
    try:
        while not link.connected:
            if (await asyncio.wait([connection], timeout=0.01))[0]:
                connection.result()
        step = 0
        for action, value in changes:
            await until(lambda: ears.hello, f"no observer runs loop {loop!r} at {access.url}")
            assert ears.hello is not None
            settings = ears.hello.settings
            can_adjust = (
                settings.get("channel.kind") != "trace" and settings.get("channel.class") == "None"
            )
            request = checked_request(ears.hello.run, action, value, can_adjust)
            link.send(prefix + request.topic, wire.encode(request))
            await confirmed(request, lambda: ears.hello)
            step = ears.hello.step if ears.hello else step
        return step
    finally:
        connection.cancel()
        await asyncio.gather(connection, return_exceptions=True)
