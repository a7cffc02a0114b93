import hashlib
import itertools

import numpy as np
import pytest

from tests.support import byte_oracles as oracle
from tests.support.vectors import published
from treeloop.common.arrays import from_bytes, to_bytes
from treeloop.common.coding.byte_code import ByteCode
from treeloop.common.coding.gf256 import INVERSE, TIMES, multiply
from treeloop.common.errors import InputError
from treeloop.observer.encoder import Encoder


@pytest.mark.slow
def test_the_tables_are_those_of_galois():
    elements = oracle.field().elements
    assert [list(row) for row in TIMES] == (elements[:, None] * elements).tolist()
    assert list(INVERSE[1:]) == (elements[1:] ** -1).tolist()


@pytest.mark.parametrize(
    ("n", "k", "packet_bytes", "steps"),
    [(64, 32, 64, 5), (64, 32, 16, 14), (64, 31, 64, 2), (12, 4, 8, 6), (9, 6, 100, 4)],
)
def test_the_encoder_agrees_with_galois(n, k, packet_bytes, steps):
    rng, encoder = (
        np.random.default_rng(n),
        Encoder(ByteCode(8 * n, 8 * k, 7, 8 * packet_bytes), 99),
    )
    blocks = [oracle.block(8 * n, 8 * k, 8 * packet_bytes, 7, index) for index in range(steps)]
    data = []
    for _ in range(steps):
        data.append(rng.bytes(k))
        assert to_bytes(encoder.encode(from_bytes(data[-1])), 8 * n) == oracle.coded(blocks, data)


def test_a_long_product_is_the_sum_of_its_columns():
    rng, count, width = np.random.default_rng(0), 700, 128
    rows, symbols = [rng.bytes(count + 5) for _ in range(3)], rng.bytes(count * width)
    total = 0
    for j in range(count):
        total ^= multiply([row[j:] for row in rows], symbols[j * width : (j + 1) * width], width)
    assert multiply(rows, symbols, width) == total


def test_a_block_far_back_is_as_specified():
    rows = ByteCode(8 * 40, 8 * 19, 2**64 - 1).rows(3001)
    expected = oracle.block(8 * 40, 8 * 19, 8 * 40, 2**64 - 1, 3000)
    assert [list(row[3000 * 19 :]) for row in rows] == expected.tolist()
    assert not any(0 in row for row in rows)


def test_any_k_symbols_of_a_step_determine_it():
    first = np.array([list(row) for row in ByteCode(56, 24).rows(1)])
    generator = np.vstack([np.eye(3, dtype=int), first])
    for kept in itertools.combinations(generator, 3):
        assert oracle.determined_steps(kept, 3) == {0}


def test_the_vectors_follow_from_the_text_and_from_the_product():
    vectors = published("byte-code")
    blocks = [oracle.block(80, 32, 16, 1, index) for index in range(3)]
    assert [[bytes(row).hex() for row in P.tolist()] for P in blocks] == vectors["blocks"]
    steps, encoder, digest = vectors["steps"], Encoder(ByteCode(80, 32, 1, 16), 100), bytes(8)
    data = [bytes.fromhex(step["data"]) for step in steps]
    for t, step in enumerate(steps):
        digest = hashlib.shake_128(digest + data[t]).digest(8)
        assert digest.hex() == step["digest"]
        assert oracle.coded(blocks, data[step["base"] : t + 1]).hex() == step["coded"]
        if step["base"]:
            assert encoder.acknowledge(2, bytes.fromhex(steps[1]["digest"]))
        assert to_bytes(encoder.encode(from_bytes(data[t])), 80).hex() == step["coded"]
    for rows in (oracle.block(2056, 1024, 2056, 1, 0).tolist(), ByteCode(2056, 1024, 1).rows(1)):
        found = hashlib.sha256(b"".join(map(bytes, rows))).hexdigest()
        assert found == vectors["P_0 at n = 2056, k = 1024, seed 1"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((15, 8, 0, 8), "whole bytes"),
        ((16, 5, 0, 8), "whole bytes"),
        ((16, 8, 0, 1), "whole bytes"),
        ((16, 8, 0, 0), "not empty"),
        ((16, 24, 0, 8), "k ≤ n"),
        ((16, 8, -1, 8), "seed"),
    ],
)
def test_sizes_that_do_not_fit_are_refused_with_the_reason(arguments, words):
    with pytest.raises(InputError, match=words):
        ByteCode(*arguments)
