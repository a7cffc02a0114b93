"""Publishing at QoS 0 without paho's bookkeeping, which takes a tenth of a lockstep step."""

from functools import lru_cache

import paho.mqtt.client as paho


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
