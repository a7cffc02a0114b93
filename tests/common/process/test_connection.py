"""What a broker may answer under MQTT 3.1.1, from a scripted one on loopback."""

import asyncio
import contextlib
import logging
import re

import pytest

import treeloop
from treeloop.channel.node import ChannelNode
from treeloop.common.errors import InputError, RunError
from treeloop.common.process import connection
from treeloop.common.process.broker_access import BrokerAccess, parse_broker
from treeloop.common.process.shell import Shell
from treeloop.runtime.monitor import MonitorNode
from treeloop.runtime.remote import send_changes


@contextlib.asynccontextmanager
async def scripted(*connacks, refuse=(), max_keepalive_s=65535):
    """Answers with these codes in turn, and the last for ever. Notes each client id."""
    identifiers = []

    async def packet(reader):
        _, length = await reader.readexactly(2)
        if length >= 128:
            length += 128 * ((await reader.readexactly(1))[0] - 1)
        return await reader.readexactly(length)

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError):
            connect = await packet(reader)
            code = connacks[min(len(identifiers), len(connacks) - 1)]
            if int.from_bytes(connect[8:10]) > max_keepalive_s:
                code = 2  # as Mosquitto answers from 2.0.12 on
            identifiers.append(connect[12 : 12 + connect[11]].decode())
            writer.write(bytes([0x20, 2, 0, code]))
            if code == 0:
                subscribe = await packet(reader)
                topics = re.findall(rb"treeloop/[^\0]+", subscribe)
                codes = bytes(0x80 * topic.endswith(refuse) for topic in topics)
                writer.write(bytes([0x90, 2 + len(codes)]) + subscribe[:2] + codes)
                await reader.read()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield BrokerAccess("127.0.0.1", server.sockets[0].getsockname()[1]), identifiers


@pytest.fixture
def shell(blueprint):
    return lambda access, wait_s=30: Shell(ChannelNode(blueprint()), access, "default", wait_s)


@pytest.mark.parametrize(
    ("code", "cause"),
    [(1, "does not speak MQTT 3.1.1"), (2, "client id"), (4, "password"), (5, "not authorized")],
)
async def test_a_lasting_refusal_is_named_and_not_tried_again(shell, monkeypatch, code, cause):
    monkeypatch.setattr(connection, "_TIMEOUT_S", 1.0)
    async with scripted(code) as (access, identifiers):
        with pytest.raises(RunError, match=cause):
            await shell(access).serve()
    assert len(identifiers) <= 2


async def test_the_monitor_makes_do_with_a_short_keep_alive_where_a_long_one_is_refused(blueprint):
    async with scripted(0, max_keepalive_s=60) as (access, _):
        link = Shell(MonitorNode(blueprint(), None), access, "default").connection
        trying = asyncio.ensure_future(link.keep_up(30, 30, logging.getLogger("treeloop")))
        while not (link.connected or trying.done()):
            await asyncio.sleep(0.01)
        assert link.connected, trying.exception()
        while trying.cancel():
            await asyncio.wait([trying], timeout=1.0)


async def test_a_broker_that_stays_unavailable_is_not_called_absent(shell):
    async with scripted(3) as (access, _):
        with pytest.raises(RunError, match=r"answers, but .* unavailable"):
            await shell(access, 0.3).serve()


async def test_an_unavailable_broker_is_waited_for_and_a_refused_subscription_is_named(shell):
    async with scripted(3, 3, 0, refuse=b"/ack") as (access, identifiers):
        refused = shell(access)
        with pytest.raises(RunError, match=r"subscribe to treeloop/default/ack\. "):
            await refused.connection.keep_up(30, 30, logging.getLogger("treeloop"))
    assert (len(identifiers), refused.connection.connected) == (3, False)


async def test_client_ids_are_those_that_every_broker_must_accept(shell):
    async with scripted(5) as (access, identifiers):
        for client in (shell(access).serve(), send_changes(access, "default", [("p", 0.1)])):
            with pytest.raises(RunError):
                await client
    assert [bool(re.fullmatch("[0-9a-zA-Z]{1,23}", each)) for each in identifiers] == [True] * 2


@pytest.mark.parametrize("scheme", ["mqtt://", "mqtts://", ""])
@pytest.mark.parametrize("password", ["123#x", "123?x", "123/", "123/x", "1@23", "[123", "1://23"])
def test_a_password_in_the_url_is_refused_whatever_it_holds(scheme, password):
    with pytest.raises(InputError, match="TREELOOP_MQTT_PASSWORD") as refusal:
        parse_broker(f"{scheme}me:{password}@127.0.0.1", {})
    assert "23" not in str(refusal.value)


def test_a_user_name_in_the_url_is_no_password_and_nothing_in_it_is_ignored():
    assert parse_broker("mqtt://me@[::1]:1884", {}) == BrokerAccess("::1", 1884, "me")
    for url in ("mqtt://127.0.0.1?password=x", "mqtt://me#x@127.0.0.1"):
        with pytest.raises(InputError, match="write mqtt://HOST:PORT"):
            parse_broker(url, {})


def test_an_event_loop_like_the_default_of_windows_is_refused_before_anything_starts(monkeypatch):
    class WithoutReaders(asyncio.SelectorEventLoop):
        add_reader = asyncio.AbstractEventLoop.add_reader  # as in ProactorEventLoop

    async def main():
        async with treeloop.live("scalar"):
            pass

    monkeypatch.setattr("treeloop.runtime.launcher.Child", lambda *_: pytest.fail("a child"))
    with (
        asyncio.Runner(loop_factory=WithoutReaders) as runner,
        pytest.raises(RunError, match=r"loop_factory=asyncio\.SelectorEventLoop"),
    ):
        runner.run(main())
