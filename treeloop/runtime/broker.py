"""The embedded MQTT broker: amqtt, on loopback only."""

import asyncio
import contextlib
import logging
import socket
import sys

from treeloop.common.errors import RunError
from treeloop.common.process.lifetime import end_with_parent, on_signals

LOOPBACK = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


async def serve(port: int, with_parent: bool = False) -> None:
    """Run the broker until a signal comes, or the parent ends."""
    from amqtt.errors import BrokerError

    from treeloop.runtime.bounded_broker import BoundedBroker

    for name in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    listeners = {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}}
    # The default plugins log every packet and publish statistics, which slows each hop.
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    broker = BoundedBroker({"listeners": listeners, "plugins": plugins})
    stopped = asyncio.Event()
    try:
        await broker.start()
    except BrokerError as error:
        raise RunError(f"cannot listen on {LOOPBACK}:{port}: {error.__cause__ or error}") from None
    logging.getLogger("treeloop.broker").info("listening at mqtt://%s:%d", LOOPBACK, port)
    if with_parent:
        end_with_parent(stopped.set)
    with on_signals(stopped.set):
        watch = asyncio.ensure_future(broker.drop_silent_clients())
        await stopped.wait()
        watch.cancel()
    with contextlib.suppress(TimeoutError):  # a client that will not leave must not keep us alive
        await asyncio.wait_for(broker.shutdown(), 1.0)


if __name__ == "__main__":
    try:
        asyncio.run(serve(int(sys.argv[1]), with_parent=True))
    except RunError as failure:
        sys.exit(f"error: {failure}")
