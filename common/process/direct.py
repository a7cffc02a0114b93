"""Messages at QoS 0 without paho's bookkeeping, which takes a quarter of a lockstep step.

Both ways use a private member of paho's client. Its version is bounded for that, and
`tests/common/process/test_connection_traffic.py` tries both.
"""

import socket
from functools import lru_cache

import paho.mqtt.client as paho

Incoming = tuple[str, bytes, bool]  # the topic, the payload, and whether it was retained
_PEEK_BYTES = 2**15


@lru_cache(maxsize=256)
def _header(topic: str, payload_bytes: int) -> bytes:
    """Return the header of a PUBLISH packet, as in section 3.3 of MQTT 3.1.1."""
    name = topic.encode()
    header, rest = bytearray([paho.PUBLISH]), 2 + len(name) + payload_bytes
    while rest > 127:
        header.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*header, rest]) + len(name).to_bytes(2) + name


def publish_directly(client: paho.Client, topic: str, payload: bytes) -> None:
    """Write a message straight to the socket. Call it only without TLS, while paho is idle."""
    packet, stream = _header(topic, len(payload)) + payload, client.socket()
    if stream is None:
        return
    try:
        sent = stream.send(packet)
    except OSError:  # full, or broken: paho meets the same, and knows what to do
        sent = 0
    if sent < len(packet):
        client._packet_queue(paho.PUBLISH, packet[sent:], 0, 0, paho.MQTTMessageInfo(0))


def read_directly(client: paho.Client, stream: socket.socket, inbox: list[Incoming]) -> bool:
    """Move the whole messages that are waiting from a socket without TLS to the `inbox`.

    Returns whether that was all. Anything else is left in the socket for paho: a packet of another
    kind, a part of one, a malformed one, or the end of the connection.
    """
    if client._in_packet["command"]:  # paho is in the middle of a packet
        return False
    try:
        waiting, taken = stream.recv(_PEEK_BYTES, socket.MSG_PEEK), 0
    except OSError:
        return False
    while (bounds := packet_at(waiting, taken)) and (found := message_in(waiting, taken, *bounds)):
        inbox.append(found)
        taken = bounds[1]
    if taken:
        stream.recv(taken)
    return 0 < taken == len(waiting) < _PEEK_BYTES


def packet_at(data: bytes | bytearray, start: int) -> tuple[int, int] | None:
    """Return where the body of the packet at `start` begins and ends, if it is all there."""
    length = 0
    for place, byte in enumerate(data[start + 1 : start + 5]):
        length += (byte & 127) << 7 * place
        if byte < 128 or place == 3:
            body = start + place + 2
            return (body, body + length) if body + length <= len(data) else None
    return None


def message_in(data: bytes, start: int, body: int, end: int) -> Incoming | None:
    """Return the message in a packet, if that is a sound PUBLISH at QoS 0."""
    payload = body + 2 + int.from_bytes(data[body : body + 2])
    if data[start] & ~1 != paho.PUBLISH or not body + 2 < payload <= end:
        return None
    try:
        return data[body + 2 : payload].decode(), data[payload:end], bool(data[start] & 1)
    except UnicodeDecodeError:
        return None
