"""What passes through a link, against a scripted broker on loopback."""

import asyncio
import contextlib
import logging
import random
import socket
from unittest.mock import Mock

from tests.support.mqtt import publish
from treeloop.common.process import connection
from treeloop.common.process.broker_access import BrokerAccess
from treeloop.common.process.connection import Connection


async def packet(reader):
    """Its first byte and its body, read as section 2.2 of MQTT 3.1.1 says."""
    kind, length, shift = (await reader.readexactly(1))[0], 0, 0
    while (byte := (await reader.readexactly(1))[0]) >= 128:
        length, shift = length + (byte - 128 << shift), shift + 7
    return kind, await reader.readexactly(length + (byte << shift))


@contextlib.asynccontextmanager
async def connected(listener, promised_s=0, **options):
    """A link that has subscribed, and the broker's end of it."""
    ends = asyncio.Queue()
    async with await asyncio.start_server(
        lambda *end: ends.put_nowait(end), "127.0.0.1", 0
    ) as server:
        access = BrokerAccess("127.0.0.1", server.sockets[0].getsockname()[1])
        link = Connection(access, "test", ["t"], listener, **options)
        link.promised_keepalive_s = promised_s
        running = asyncio.ensure_future(link.keep_up(30, 30, logging.getLogger("treeloop")))
        reader, writer = await ends.get()
        link.connect_packet = (await packet(reader))[1]
        writer.write(b"\x20\2\0\0")
        writer.write(b"\x90\3" + (await packet(reader))[1][:2] + b"\0")
        await until(lambda: link.connected)
        try:
            yield link, reader, writer
        finally:
            writer.close()
            while running.cancel():
                await asyncio.wait([running], timeout=1.0)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


async def test_messages_stay_whole_and_in_order_when_the_socket_takes_only_a_part():
    sizes = [0, 1, 124, 125, 16_380, 16_381, 900_000, 3, 70_000, 5]
    payloads = [bytes([i]) * size for i, size in enumerate(sizes)]
    async with connected(Mock()) as (link, reader, _):
        link._paho.socket().setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65_536)
        for payload in payloads:
            link.send("t", payload)
        assert link._paho.want_write()
        async with asyncio.timeout(30):
            for payload in payloads:
                assert await packet(reader) == (0x30, b"\0\1t" + payload)


async def test_all_that_is_waiting_is_handed_on_before_the_listener_is_told_so():
    listener, counts = Mock(), []
    drained = lambda: counts.append(listener.on_message.call_count)  # noqa: E731
    async with connected(listener, on_drained=drained) as (_, _, writer):
        writer.write(b"".join(b"\x30\4\0\1t" + bytes([i]) for i in range(50)))
        await until(lambda: any(counts))
    assert next(filter(None, counts)) == 50
    assert [call.args[1][0] for call in listener.on_message.call_args_list] == list(range(50))


async def test_a_packet_that_cannot_be_read_counts_as_a_lost_connection(monkeypatch):
    monkeypatch.setattr(connection, "_KEEPALIVE_S", 300)  # so that this cannot be what ends it
    listener = Mock()
    async with connected(listener) as (_, _, writer):
        writer.write(b"\x30\4\0\1\xffx")  # a topic that is not UTF-8
        await until(lambda: listener.on_disconnect.called)
    assert not listener.on_message.called


async def test_messages_arrive_whole_and_in_order_however_the_stream_is_cut():
    rng, listener, stream, expected = random.Random(1), Mock(), b"", []
    for i, size in enumerate([0, 1, 124, 125, 300, 16_380, 16_381, 40_000, 2, 7] * 6):
        expected.append(("t", bytes([i]) * size, i % 7 == 0))
        stream += publish(*expected[-1]) + (b"\xd0\0" if i % 9 == 0 else b"")  # a PINGRESP
    async with connected(listener) as (_, _, writer):
        while stream:
            size = rng.choice([1, 2, 5, 200, 3000, 50_000])
            writer.write(stream[:size])
            stream = stream[size:]
            await asyncio.sleep(0.001)
        await until(lambda: listener.on_message.call_count == len(expected))
    assert [call.args for call in listener.on_message.call_args_list] == expected
    assert not listener.on_disconnect.called


async def test_a_broker_is_promised_a_long_keep_alive_and_is_left_after_a_short_silence(
    monkeypatch,
):
    monkeypatch.setattr(connection, "_LOOK_EVERY_S", 0.05)
    monkeypatch.setattr(connection, "_KEEPALIVE_S", 0.5)
    listener = Mock()
    async with connected(listener, promised_s=300) as (link, _, writer):
        assert link.connect_packet[8:10] == (300).to_bytes(2)
        for _ in range(30):  # for longer than it would bear with silence
            writer.write(publish("t", b"heartbeat"))
            await asyncio.sleep(0.05)
        assert not listener.on_disconnect.called
        await until(lambda: listener.on_disconnect.called)
