import hashlib
import struct

import galois
import komm
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from treeloop.common.arrays import pack_bits, unpack_bits
from treeloop.common.coding.block_codes import best_rows, repetition_rows
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.observer.encoder import Encoder

sizes = st.integers(2, 24).flatmap(lambda n: st.tuples(st.just(n), st.integers(1, n - 1)))
seeds = st.integers(0, 2**63 - 1)
densities = st.sampled_from([0.5, 0.1, 0.3, 0.8])


@given(sizes, seeds, densities, st.integers(1, 9))
@pytest.mark.slow
def test_the_encoders_output_is_g_times_b_and_satisfies_h(size, seed, density, steps):
    n, k = size
    code = ToeplitzCode(n, k, seed, density)
    source = np.random.default_rng(seed).integers(0, 2, (steps, k), dtype=np.uint8)
    encoder = Encoder(code, 100)
    word = np.concatenate([unpack_bits(encoder.encode(pack_bits(bits)), n) for bits in source])
    H, G = code.parity_check(steps).astype(int), code.generator(steps).astype(int)
    assert not (H @ word % 2).any()
    assert (G @ source.ravel() % 2 == word).all()
    assert np.linalg.matrix_rank(galois.GF2(H)) == (n - k) * steps


@pytest.mark.parametrize("density", [0.1, 0.3, 0.7])
def test_later_parity_check_blocks_have_the_given_density(density):
    later = ToeplitzCode(30, 10, 3, density).parity_check(20)[20:, :30]
    assert later.mean() == pytest.approx(density, abs=4 * 0.5 / np.sqrt(later.size))


def test_a_block_far_back_is_as_the_protocol_specifies():
    n, k, seed, index = 29, 11, 77, 3000
    label = b"treeloop-code-1" + struct.pack("<QIIQ", seed, n, k, index)
    words = np.frombuffer(hashlib.shake_128(label).digest(2 * (n - k)), "<u2") % 2**k
    rows = ToeplitzCode(n, k, seed).rows(index + 1)
    assert [row >> index * k for row in rows] == words.tolist()


@pytest.mark.parametrize(("n", "k", "distance"), [(7, 4, 3), (15, 5, 7), (15, 6, 6), (12, 4, 6)])
def test_the_searched_block_code_has_the_best_known_distance(n, k, distance):
    generator = ToeplitzCode(n, k, first_block=best_rows(n, k)).generator(1).T
    assert komm.BlockCode(generator_matrix=generator).minimum_distance() == distance


def test_repetition_sends_each_bit_equally_often():
    generator = ToeplitzCode(15, 5, first_block=repetition_rows(15, 5)).generator(1)
    assert generator.sum(axis=0).tolist() == [3] * 5
    assert generator.sum(axis=1).tolist() == [1] * 15
