"""The embedded broker's short cut, held against Mosquitto with the same clients."""

import asyncio
import contextlib
import socket

import aiomqtt
import pytest

from tests.support.mqtt import connect, publish


async def received(client, count):
    async with asyncio.timeout(30):
        messages = [await anext(client.messages) for _ in range(count)]
    return [(each.topic.value, bytes(each.payload), each.retain) for each in messages]


async def test_messages_of_any_size_reach_their_subscribers_in_order(broker):
    sent = [(f"a/{i % 2}", bytes([i]) * size, False) for i, size in enumerate([0, 900_000, 5] * 4)]
    async with (
        aiomqtt.Client("127.0.0.1", broker.port) as sender,
        aiomqtt.Client("127.0.0.1", broker.port) as of_all,
        aiomqtt.Client("127.0.0.1", broker.port) as of_one,
    ):
        await of_all.subscribe("a/+", qos=1)
        await of_one.subscribe("a/1")
        for topic, payload, _ in sent:
            await sender.publish(topic, payload)
        assert await received(of_all, 12) == sent and await received(of_one, 6) == sent[1::2]
        await sender.publish("a/0", b"confirmed", qos=1)
        assert await received(of_all, 1) == [("a/0", b"confirmed", False)]
        await sender.publish("b", b"kept", qos=1, retain=True)
        await of_one.subscribe("b")
        assert [message[:2] for message in await received(of_one, 1)] == [("b", b"kept")]


async def test_nothing_passes_from_a_client_that_has_not_connected(broker):
    async with aiomqtt.Client("127.0.0.1", broker.port) as listener:
        await listener.subscribe("a")
        with socket.create_connection(("127.0.0.1", broker.port)) as stranger:
            stranger.sendall(publish("a", b"x") * 2)
            await asyncio.sleep(0.3)
        await listener.publish("a", b"own")
        assert await received(listener, 1) == [("a", b"own", False)]


@pytest.mark.parametrize("clean", [True, False])
async def test_a_client_id_that_connects_again_closes_its_old_connection(broker, clean):
    reader, writer = await asyncio.open_connection("127.0.0.1", broker.port)
    writer.write(connect("twice", clean))
    assert (await reader.readexactly(4))[::3] == b"\x20\0"
    async with aiomqtt.Client(
        "127.0.0.1", broker.port, identifier="twice", clean_session=clean
    ) as again:
        with contextlib.suppress(ConnectionResetError):
            assert await asyncio.wait_for(reader.read(), 10) == b""
        await again.subscribe("a")
        await again.publish("a", b"own")
        assert await received(again, 1) == [("a", b"own", False)]
    writer.close()
