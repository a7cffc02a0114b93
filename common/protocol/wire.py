"""Messages to msgpack and back. Nothing unchecked comes out of `decode`."""

from itertools import count
from typing import Any

import msgpack
from pydantic import TypeAdapter, ValidationError

from treeloop.common.errors import Rejected
from treeloop.common.files.text import excerpt
from treeloop.common.limits import MAX_MESSAGE_BYTES
from treeloop.common.protocol.messages import MESSAGE_TYPES, Message

VERSION = 1
_VALIDATORS = {each.kind: TypeAdapter(each).validator.validate_python for each in MESSAGE_TYPES}
_OPTIONS = {"use_list": False, "max_map_len": 256, "max_ext_len": 0}
# A record's attributes are its fields. `model_dump` and a new packer would cost more than packing.
_PACKER = msgpack.Packer(default=vars)
_HARMLESS_BYTES = 1024  # these can claim 3 MiB at the most
_MOST_CONTAINERS = MAX_MESSAGE_BYTES // 8  # an entry of a checkpoint takes at least 8 bytes


def encode(message: Message) -> bytes:
    payload: bytes = _PACKER.pack({"v": VERSION, "type": message.kind, **vars(message)})
    return payload


def unpack(payload: bytes) -> Any:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Rejected(f"{len(payload)} bytes, above the limit of {MAX_MESSAGE_BYTES}")
    try:
        if len(payload) <= _HARMLESS_BYTES:
            return msgpack.unpackb(payload, **_OPTIONS)
        return _unpack_warily(payload)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise Rejected(f"not msgpack ({type(error).__name__})") from None


def _unpack_warily(payload: bytes) -> Any:
    """Unpack a large message with bounded memory.

    msgpack alone would reserve room for the length that an array claims, at each level of nesting.
    """
    dry_run = msgpack.Unpacker(max_buffer_size=len(payload))
    dry_run.feed(payload)
    dry_run.skip()  # builds nothing, and fails unless all that is claimed is there
    built = count(1)

    def counted(container: object) -> object:
        if next(built) > _MOST_CONTAINERS:
            raise Rejected(f"more than {_MOST_CONTAINERS} arrays and maps")
        return container

    return msgpack.unpackb(payload, list_hook=counted, object_hook=counted, **_OPTIONS)


def decode(topic: str, payload: bytes) -> Message:
    """Return the checked message, or raise `Rejected`. `topic` is what follows `treeloop/LOOP/`."""
    fields = unpack(payload)
    if not isinstance(fields, dict):
        raise Rejected("not a map")
    version, kind = fields.get("v"), fields.get("type")
    if type(version) is not int or version != VERSION:
        found = version if isinstance(version, int) else "none"
        raise Rejected(f"protocol version {found}, where this node speaks {VERSION}")
    if not isinstance(kind, str) or kind not in _VALIDATORS:
        raise Rejected("unknown type")
    try:
        message: Message = _VALIDATORS[kind](fields)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False)[0]
        raise Rejected(f"{kind} field {excerpt(first['loc'])}: {first['msg']}") from None
    if message.topic != topic:
        # Access control goes by topic, so a message counts only on its own.
        raise Rejected(f"a {message.topic} message on topic {excerpt(topic)}")
    return message
