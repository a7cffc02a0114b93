import tracemalloc

import msgpack
import pytest
from pydantic import BaseModel, ValidationError

from treeloop.common.errors import Rejected
from treeloop.common.limits import MAX_MESSAGE_BYTES
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import _SLOTS, Command


def array_of(length):
    return b"\xdd" + length.to_bytes(4)


SWELLING = {
    "lengths that are only claimed": (array_of(2**20 - 9) * 1000).ljust(MAX_MESSAGE_BYTES, b"\0"),
    "the same in a small message": array_of(1000) * 204,
    "empty maps": array_of(2**20 - 5) + b"\x80" * (2**20 - 5),
    "chains of arrays": array_of(2000) + (b"\x91" * 500 + b"\0") * 2000,
    "one deep chain": b"\x91" * MAX_MESSAGE_BYTES,
}


@pytest.mark.parametrize("kind", SWELLING)
@pytest.mark.slow
def test_a_message_that_would_swell_is_dropped_in_little_memory(kind):
    tracemalloc.start()
    try:
        with pytest.raises(Rejected):
            wire.unpack(SWELLING[kind])
        assert tracemalloc.get_traced_memory()[1] < 24 * MAX_MESSAGE_BYTES
    finally:
        tracemalloc.stop()


def test_a_large_honest_message_is_unpacked_whole():
    entries = tuple((step, step, b"\1", b"\0") for step in range(60_000))
    assert wire.unpack(msgpack.packb({"packets": entries})) == {"packets": entries}


def test_an_unchecked_record_is_the_same_as_a_checked_one():
    """It fills pydantic's slots itself, which a new release of pydantic could change."""
    fields = {"run": "a", "step": 3, "inputs": (0.5,), "due": (4,)}
    quick, checked = Command.unchecked(**fields), Command(**fields)
    assert wire.encode(quick) == wire.encode(checked)
    assert wire.decode("command", wire.encode(quick)).model_dump() == quick.model_dump()
    assert quick.model_copy(update={"step": 4}).step == 4 and hash(quick) == hash(checked)
    assert set(BaseModel.__slots__) | {"__pydantic_extra__", "__pydantic_private__"} == set(_SLOTS)
    with pytest.raises(ValidationError, match="frozen"):
        quick.step = 4
