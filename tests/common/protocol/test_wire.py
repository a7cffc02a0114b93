import tracemalloc

import msgpack
import pytest

from common.errors import Rejected
from common.limits import MAX_MESSAGE_BYTES
from common.protocol import wire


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
