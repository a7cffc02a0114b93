"""No input crashes a reader. `python -m tests.support.fuzz` searches further."""

import functools

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import treeloop
from tests.support import readers
from treeloop.common.errors import Rejected
from treeloop.common.protocol import wire
from treeloop.common.scenario.validation import KEYS

numbers = st.integers(-(2**63), 2**63 - 1) | st.integers(-2, 40) | st.floats()
leaves = (
    numbers
    | st.booleans()
    | st.text(max_size=12)
    | st.sampled_from(["bsc", "trace", "block", "uniform", "[1 2]"])
)
values = st.recursive(leaves, lambda inner: st.lists(inner, max_size=3), max_leaves=9)
MESSAGES = [{m["type"] + m.get("role", ""): m for m in readers.genuine_messages(v)} for v in (0, 1)]


@settings(max_examples=300)
@given(st.binary(max_size=60))
def test_arbitrary_bytes_are_rejected(data):
    with pytest.raises(Rejected):
        wire.decode("coded", data)


@settings(max_examples=400)
@given(st.data(), st.integers(0, 1))
@pytest.mark.slow
def test_a_genuine_message_with_one_field_changed_crashes_no_node(data, variant):
    fields = MESSAGES[variant][data.draw(st.sampled_from(sorted(MESSAGES[variant])))]
    key = data.draw(st.sampled_from(sorted(fields)))
    size = len(fields[key]) if isinstance(fields[key], bytes) else 8
    value = data.draw(values | st.none() | st.binary(min_size=size, max_size=size))
    readers.read_message(msgpack.packb(fields | {key: value}), variant)


@settings(max_examples=300)
@given(st.data())
@pytest.mark.slow
def test_a_changed_frame_or_command_with_a_right_tag_crashes_no_side(data):
    genuine = bytearray(
        data.draw(st.deferred(lambda: st.sampled_from(list(filter(None, datagrams())))))
    )
    place = data.draw(st.integers(0, len(genuine)))
    genuine[place : place + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=3))
    readers.read_frame(bytes(genuine))


@functools.cache
def datagrams():
    return readers.genuine_datagrams()[0]


@settings(max_examples=600)
@given(
    st.sampled_from(["scalar", "three-state-bursty", "batch-reactor"]),
    st.dictionaries(st.sampled_from(KEYS), values, max_size=2),
)
@pytest.mark.slow
def test_a_scenario_with_arbitrary_values_runs_or_is_refused(name, changes):
    tables = treeloop.load(name).to_dict()
    for key, value in changes.items():
        *path, last = key.split(".")
        table = tables
        for part in path:
            table = table[part] if isinstance(table.get(part), dict) else {}
        table[last] = value
    readers.read_tables(tables)


@settings(max_examples=400)
@given(
    st.lists(
        st.sampled_from(
            [*'01\n\n,;\t "#-', "seq", "lost", "65535", "1e99", "icmp_seq=", "ttl=1", "9" * 30, "٣"]
        )
    )
)
@pytest.mark.slow
def test_a_trace_of_arbitrary_pieces_is_read_or_refused(pieces):
    readers.read_trace("".join(pieces).encode())
