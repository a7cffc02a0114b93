"""Messages to msgpack and back. Nothing unchecked comes out of `decode`."""

import msgspec
import numpy as np

from treeloop.common.errors import Rejected
from treeloop.common.files.text import excerpt
from treeloop.common.limits import MAX_MESSAGE_BYTES
from treeloop.common.protocol.messages import MESSAGE_TYPES, Message

VERSION = 1
UNREADABLE = msgspec.DecodeError, UnicodeDecodeError, RecursionError


class _Envelope(msgspec.Struct):
    v: int
    type: str = ""


pack = msgspec.msgpack.Encoder(enc_hook=np.generic.item).encode
_open = msgspec.msgpack.Decoder(_Envelope).decode
_DECODERS = {each.kind: msgspec.msgpack.Decoder(each).decode for each in MESSAGE_TYPES}


def encode(message: Message) -> bytes:
    return pack({"v": VERSION, "type": message.kind, **msgspec.structs.asdict(message)})


def decode(topic: str, payload: bytes) -> Message:
    """Return the checked message, or raise `Rejected`. `topic` is what follows `treeloop/LOOP/`."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Rejected(f"{len(payload)} bytes, above the limit of {MAX_MESSAGE_BYTES}")
    try:
        envelope = _open(payload)
        if envelope.v != VERSION:
            raise Rejected(f"protocol version {envelope.v}, where this node speaks {VERSION}")
        if envelope.type not in _DECODERS:
            raise Rejected("unknown type")
        message = _DECODERS[envelope.type](payload)
    except UNREADABLE as error:
        raise Rejected(f"a malformed message: {excerpt(str(error), 120)}") from None
    if message.topic != topic:
        # Access control goes by topic, so a message counts only on its own.
        raise Rejected(f"a {message.topic} message on topic {excerpt(topic)}")
    return message
