"""MQTT 3.1.1 packets, written out by hand."""


def packet(first_byte, body):
    """As in section 2.2."""
    length, rest = bytearray(), len(body)
    while rest > 127:
        length.append(rest & 127 | 128)
        rest >>= 7
    return bytes([first_byte, *length, rest]) + body


def text(value):
    return len(value).to_bytes(2) + value.encode()


def publish(topic, payload, retain=False):
    return packet(0x30 | retain, text(topic) + payload)


def connect(client_id, clean=True):
    return packet(0x10, text("MQTT") + bytes([4, 2 * clean, 0, 0]) + text(client_id))
