"""amqtt with three limits that it lacks, and a short cut for the messages of a loop.

The limits are on a client's silence, on what waits for it, and of one connection for each client
id. The short cut passes a message at QoS 0 straight to its subscribers. amqtt's queues and tasks
take a third of a step's round trip.
"""

import asyncio
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from paho.mqtt.client import CONNACK, CONNACK_ACCEPTED, PUBLISH, topic_matches_sub

MAX_WAITING_BYTES = 8 * 2**20
_GRACE = 1.5  # keep-alive periods, as MQTT 3.1.1 prescribes in 3.1.2.10
_LOOK_EVERY_S = 0.5
_READ_BYTES = 2**16
_NOT_IN_A_TOPIC = frozenset("+#\ufffd")
_matches = lru_cache(maxsize=4096)(topic_matches_sub)


def _first_packet(data: bytearray) -> tuple[int, int] | None:
    """Return where the first packet's body begins and ends, if it is all there."""
    length = 0
    for place, byte in enumerate(data[1:5]):
        length += (byte & 127) << 7 * place
        if byte < 128 or place == 3:
            body = place + 2
            return (body, body + length) if body + length <= len(data) else None
    return None


def _plain_topic(packet: bytes, body: int) -> str | None:
    """Return the topic of a sound message at QoS 0 that is not to be retained, or else None."""
    end = body + 2 + int.from_bytes(packet[body : body + 2])
    topic = packet[body + 2 : end].decode(errors="replace")
    if packet[0] != PUBLISH or end > len(packet) or topic.startswith("$"):
        return None
    return topic if _NOT_IN_A_TOPIC.isdisjoint(topic) else None


class _Reader(StreamReaderAdapter):  # type: ignore[misc]
    """Gives amqtt a client's packets, except for the plain messages that `pass_on` takes."""

    def __init__(self, reader: asyncio.StreamReader, pass_on: Callable[[str, bytes], bool]) -> None:
        super().__init__(reader)
        self._stream, self._pass_on = reader, pass_on
        self._unsorted, self._for_amqtt = bytearray(), bytearray()
        self.silent_s = 0.0

    async def read(self, n: int = -1) -> bytes:
        while n and not self._for_amqtt:
            if bounds := _first_packet(self._unsorted):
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
        topic = _plain_topic(packet, body)
        if not (topic and self._pass_on(topic, packet)):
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

    def __init__(self, config: dict[str, object]) -> None:
        super().__init__(config)
        self._open: dict[str, tuple[_Writer, asyncio.Event]] = {}  # by client id

    async def stream_connected(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        to_client = _Writer(writer)
        from_client = _Reader(reader, partial(self._pass_on, to_client))
        await self.external_connected(from_client, to_client, listener_name)

    async def _handle_client_session(
        self, reader: _Reader, writer: _Writer, session: Any, *others: Any
    ) -> None:
        """Serve a client, once any older connection with its id has ended: see MQTT's 3.1.4."""
        while session.client_id in self._open:
            older, ended = self._open[session.client_id]
            older.transport.abort()
            await ended.wait()
        self._open[session.client_id] = writer, asyncio.Event()
        try:
            await super()._handle_client_session(reader, writer, session, *others)
        finally:
            self._open.pop(session.client_id)[1].set()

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
