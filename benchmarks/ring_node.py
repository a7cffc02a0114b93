"""One of three plain aiomqtt processes that pass 40 bytes round. The first prints the rate."""

import asyncio
import socket
import sys
import time

import aiomqtt


async def main(port, place, turns):
    nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=nodelay) as client:
        await client.subscribe(f"ring/{place}")
        print("ready", flush=True)
        onward, seen, started_s = f"ring/{(place + 1) % 3}", 0, time.perf_counter()
        if place == 0:
            await client.publish(onward, bytes(40))
        async for message in client.messages:
            seen += 1
            if place or seen < turns:
                await client.publish(onward, message.payload)
            if seen == turns:
                break
        print(turns / (time.perf_counter() - started_s))


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
