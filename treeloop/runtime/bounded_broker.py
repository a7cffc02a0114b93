"""amqtt with two limits that it lacks, and a short cut for the messages of a loop.

The limits are on a client's silence, and on what waits for it. The short cut passes a message at
QoS 0 straight to its subscribers. amqtt's queues and tasks took a third of a step's round trip.
"""

import asyncio
from collections.abc import Callable
from functools import lru_cache, partial

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from paho.mqtt.client import CONNACK, CONNACK_ACCEPTED, topic_matches_sub

from treeloop.common.process.direct import message_in, packet_at

MAX_WAITING_BYTES = 8 * 2**20
_GRACE = 1.5  # keep-alive periods, as MQTT 3.1.1 prescribes in 3.1.2.10
_LOOK_EVERY_S = 0.5
_READ_BYTES = 2**16
_matches = lru_cache(maxsize=4096)(topic_matches_sub)


class _Reader(StreamReaderAdapter):  # type: ignore[misc]
    """Gives amqtt a client's packets, except for the plain messages that `pass_on` takes."""

    def __init__(self, reader: asyncio.StreamReader, pass_on: Callable[[str, bytes], bool]) -> None:
        super().__init__(reader)
        self._stream, self._pass_on = reader, pass_on
        self._unsorted, self._for_amqtt = bytearray(), bytearray()
        self.silent_s = 0.0

    async def read(self, n: int = -1) -> bytes:
        while n and not self._for_amqtt:
            if bounds := packet_at(self._unsorted, 0):
                self._sort(*bounds)
            elif more := await self._stream.read(_READ_BYTES):
                self._unsorted += more
                self.silent_s = 0.0
            else:
                raise asyncio.IncompleteReadError(b"", n)
        wanted = slice(None if n < 0 else n)
        data = bytes(self._for_amqtt[wanted])
        del self._for_amqtt[wanted]
        return data

    def _sort(self, body: int, end: int) -> None:
        packet = bytes(self._unsorted[:end])
        del self._unsorted[:end]
        topic, _, retained = message_in(packet, 0, body, end) or ("", b"", False)
        is_plain = topic and not (retained or topic[0] == "$" or "+" in topic or "#" in topic)
        if not (is_plain and self._pass_on(topic, packet)):
            self._for_amqtt += packet


class _Writer(StreamWriterAdapter):  # type: ignore[misc]
    """Never waits. amqtt would keep a task and a copy of each message for as long as it did."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        super().__init__(writer)
        self.transport = writer.transport
        self.is_let_in = False

    def write(self, data: bytes) -> None:
        self.is_let_in |= len(data) == 4 and data[0] == CONNACK and data[3] == CONNACK_ACCEPTED
        if self.transport.get_write_buffer_size() > MAX_WAITING_BYTES:
            self.transport.abort()
        elif not self.transport.is_closing():
            self.transport.write(data)

    async def drain(self) -> None:
        pass

    async def close(self) -> None:
        if self.transport.get_write_buffer_size():
            self.transport.abort()
        self.transport.close()


class BoundedBroker(Broker):  # type: ignore[misc]
    """A client that is dropped has its will published, and may connect again."""

    async def stream_connected(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        to_client = _Writer(writer)
        from_client = _Reader(reader, partial(self._pass_on, to_client))
        await self.external_connected(from_client, to_client, listener_name)

    def _pass_on(self, sender: _Writer, topic: str, packet: bytes) -> bool:
        """Send a message to its subscribers, unless its sender is not let in. Return which."""
        if not sender.is_let_in:
            return False
        for pattern, subscribers in self.subscriptions.items():
            for session, _ in subscribers if _matches(pattern, topic) else ():
                if session.transitions.state == "connected":
                    self.sessions[session.client_id][1].writer.write(packet)
        return True

    async def drop_silent_clients(self) -> None:
        """Drop each client that outstays its keep-alive. Time asleep is not counted as silence."""
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            for session, handler in self.sessions.values():
                if session.keep_alive and handler.reader:
                    if handler.reader.silent_s >= _GRACE * session.keep_alive:
                        handler.writer.transport.abort()
                    handler.reader.silent_s += _LOOK_EVERY_S
