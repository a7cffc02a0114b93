"""One of three processes that pass 40 bytes round through a broker. The first prints the rate.

With `raw` it writes MQTT's bytes to an asyncio transport itself, which is the limit for any loop of
three Python processes. With `aiomqtt` it uses that library in the plain way.
"""

import asyncio
import socket
import sys
import time

PAYLOAD = bytes(40)


def packet(kind, body):
    return bytes([kind, len(body)]) + body


def text(name):
    return len(name).to_bytes(2) + name.encode()


class RawNode(asyncio.Protocol):
    """Only one message is under way, so each one that arrives is whole and alone."""

    def __init__(self, place, turns):
        self.place, self.turns, self.seen = place, turns, 0
        self.onward = packet(0x30, text(f"ring/{(place + 1) % 3}") + PAYLOAD)
        self.done = asyncio.get_running_loop().create_future()

    def connection_made(self, transport):
        self.send = transport.write
        self.send(packet(0x10, text("MQTT") + b"\x04\x02\x00\x00" + text(f"ring{self.place}")))

    def data_received(self, data):
        if data[0] == 0x20:  # connected
            self.send(packet(0x82, b"\x00\x01" + text(f"ring/{self.place}") + b"\x00"))
        elif data[0] == 0x90:  # subscribed
            print("ready", flush=True)
            self.started_s = time.perf_counter()
            if self.place == 0:
                self.send(self.onward)
        else:
            self.seen += 1
            if self.place or self.seen < self.turns:
                self.send(self.onward)
            if self.seen == self.turns:
                self.done.set_result(time.perf_counter() - self.started_s)


async def raw(port, place, turns):
    loop = asyncio.get_running_loop()
    _, node = await loop.create_connection(lambda: RawNode(place, turns), "127.0.0.1", port)
    return await node.done


async def with_aiomqtt(port, place, turns):
    import aiomqtt

    nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=nodelay) as client:
        await client.subscribe(f"ring/{place}")
        print("ready", flush=True)
        onward, seen, started_s = f"ring/{(place + 1) % 3}", 0, time.perf_counter()
        if place == 0:
            await client.publish(onward, PAYLOAD)
        async for message in client.messages:
            seen += 1
            if place or seen < turns:
                await client.publish(onward, message.payload)
            if seen == turns:
                return time.perf_counter() - started_s
    return None


if __name__ == "__main__":
    kind, port, place, turns = sys.argv[1], *map(int, sys.argv[2:])
    print(turns / asyncio.run({"raw": raw, "aiomqtt": with_aiomqtt}[kind](port, place, turns)))
