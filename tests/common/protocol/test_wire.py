import math
import tracemalloc

import msgpack
import numpy as np
import pytest

from treeloop.common.errors import Rejected
from treeloop.common.limits import MAX_MESSAGE_BYTES
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import Command


def array_of(length):
    return b"\xdd" + length.to_bytes(4)


SWELLING = {
    "lengths that are only claimed": (array_of(2**20 - 9) * 1000).ljust(MAX_MESSAGE_BYTES, b"\0"),
    "the same in a small message": array_of(1000) * 204,
    "empty maps": array_of(2**20 - 5) + b"\x80" * (2**20 - 5),
    "chains of arrays": array_of(2000) + (b"\x91" * 500 + b"\0") * 2000,
    "one deep chain": b"\x91" * MAX_MESSAGE_BYTES,
}


# Where it can stand: alone, in a field that is skipped, in a list, and in a change of telemetry.
PLACES = {
    "alone": b"",
    "unknown": b"\x83\xa1v\1\xa4type\xa5hello\xa1x",
    "list": b"\x83\xa1v\1\xa4type\xa8received\xa7packets",
    "change": b"\x83\xa1v\1\xa4type\xa9telemetry\xa7changes\x91\x81\xa4push",
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", SWELLING)
def test_a_message_that_would_swell_is_dropped_in_little_memory(kind, place):
    payload = (PLACES[place] + SWELLING[kind])[:MAX_MESSAGE_BYTES]
    tracemalloc.start()
    try:
        with pytest.raises(Rejected):
            wire.decode("hello", payload)
        assert tracemalloc.get_traced_memory()[1] < 24 * MAX_MESSAGE_BYTES
    finally:
        tracemalloc.stop()


COMMAND = {"v": 1, "type": "command", "run": "a", "step": 3, "inputs": [0.5, 2]}


def test_another_msgpack_reads_and_writes_our_messages():
    command = wire.decode("command", msgpack.packb(COMMAND | {"later": [{}]}))
    assert command == Command(run="a", step=3, inputs=(0.5, 2.0))
    assert COMMAND.items() <= msgpack.unpackb(wire.encode(command)).items()
    of_numpy = Command(run="a", step=np.int64(3), inputs=(np.float64(0.5), 2.0))
    assert wire.encode(of_numpy) == wire.encode(command)


@pytest.mark.parametrize(
    "bad",
    [
        {"inputs": [math.nan]},
        {"inputs": [-math.inf]},
        {"inputs": [True]},
        {"step": 3.0},
        {"step": -1},
        {"run": "a\n"},
        {"lost": "a\n"},
        {"checkpoint": "text"},
        {"v": True},
    ],
    ids=str,
)
def test_a_field_of_another_type_or_out_of_range_is_dropped(bad):
    with pytest.raises(Rejected):
        wire.decode("command", msgpack.packb(COMMAND | bad))
