"""amqtt with the two limits that it lacks: on a client's silence, and on what waits for it."""

import asyncio

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker

MAX_WAITING_BYTES = 8 * 2**20
_GRACE = 1.5  # keep-alive periods, as MQTT 3.1.1 prescribes in 3.1.2.10
_LOOK_EVERY_S = 0.5


class _Reader(StreamReaderAdapter):  # type: ignore[misc]
    silent_s = 0.0

    async def read(self, n: int = -1) -> bytes:
        data: bytes = await super().read(n)
        self.silent_s = 0.0
        return data


class _Writer(StreamWriterAdapter):  # type: ignore[misc]
    """Never waits. amqtt would keep a task and a copy of each message for as long as it did."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        super().__init__(writer)
        self.transport = writer.transport

    def write(self, data: bytes) -> None:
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
        await self.external_connected(_Reader(reader), _Writer(writer), listener_name)

    async def drop_silent_clients(self) -> None:
        """Drop each client that outstays its keep-alive. Time asleep is not counted as silence."""
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            for session, handler in self.sessions.values():
                if session.keep_alive and handler.reader:
                    if handler.reader.silent_s >= _GRACE * session.keep_alive:
                        handler.writer.transport.abort()
                    handler.reader.silent_s += _LOOK_EVERY_S
