import copy
import pickle

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.support import byte_oracles as oracle
from treeloop.common.arrays import from_bytes, pack_bits
from treeloop.common.coding.byte_code import ByteCode
from treeloop.controller.decoders.byte_erasure import ByteErasureDecoder
from treeloop.controller.decoders.decoder import Arrival
from treeloop.observer.encoder import Encoder

# n, k and a packet, in bytes
shapes = st.sampled_from(
    [(8, 4, 8), (8, 4, 2), (6, 2, 4), (5, 2, 5), (5, 3, 1), (9, 6, 3), (3, 1, 2)]
)
seeds = st.integers(0, 2**32)


def byte_code(shape, seed):
    n, k, packet = shape
    return ByteCode(8 * n, 8 * k, seed, 8 * packet)


class Link:
    """Loses packets, erases stray bits and garbles what is erased; delays and repeats steps."""

    def __init__(self, shape, seed, p, jitter=0, memory=100):
        self.code, self.sent = byte_code(shape, seed), []
        self.encoder, self.rng = Encoder(self.code, memory), np.random.default_rng(seed)
        self._packet_bits, self._p, self._jitter, self._due = 8 * shape[2], p, jitter, {}

    def step(self):
        rng, n, step = self.rng, self.code.n, len(self.sent)
        self.sent.append(from_bytes(rng.bytes(self.code.k // 8)))
        lost = (rng.random(n) < self._p)[np.arange(n) // self._packet_bits]
        erased = pack_bits(lost | (rng.random(n) < 0.1 / n))
        bits = self.encoder.encode(self.sent[-1]) ^ from_bytes(rng.bytes(n // 8)) & erased
        for delay in rng.integers(0, self._jitter + 1, rng.integers(1, 3)).tolist():
            arrival = Arrival(step, self.encoder.base, bits, erased)
            self._due.setdefault(step + delay, []).append(arrival)
        due = self._due.pop(step, [])
        return [due[i] for i in rng.permutation(len(due))]


@given(shapes, seeds, st.floats(0.1, 0.7), st.integers(0, 3), st.sampled_from([2, 4, 100]))
@example((5, 2, 5), 1883, 0.4375, 3, 2)  # a packet comes after parity has solved its step
@pytest.mark.slow
def test_decoded_steps_equal_a_from_scratch_solve_at_every_step(shape, seed, p, jitter, memory):
    link, steps = Link(shape, seed, p, jitter, memory), 9
    code, rows, decoded = link.code, {}, {}
    decoder, bits = ByteErasureDecoder(code, memory), 8 * code.symbol_bytes
    blocks = [oracle.block(code.n, code.k, 8 * shape[2], seed, index) for index in range(steps)]
    for now in range(steps):
        arrivals, before = link.step(), set(decoded)
        changed = decoder.advance(now, arrivals)
        for step, base, _, erased in arrivals:
            for i, row in enumerate(oracle.generator_rows(blocks, step, base, steps)):
                if not erased >> i * bits & (1 << bits) - 1:
                    rows[step, i] = row
        decoded |= decoder.symbols
        expected = oracle.determined_steps(list(rows.values()), code.sources)
        assert decoded == {step: link.sent[step] for step in expected}
        assert decoder.prefix == decoder.past.end == min(set(range(steps + 1)) - expected)
        assert changed == min(expected - before | {now})
        decoder.forget()
        if link.rng.random() < 0.4:
            link.encoder.acknowledge(*decoder.acknowledge())


@given(shapes, seeds, st.floats(0.1, 0.5), st.integers(0, 3))
def test_lost_late_and_reordered_acks_never_change_decoded_steps(shape, seed, p, jitter):
    def decode(delays):
        link, acks, seen = Link(shape, seed, p, jitter), {}, []
        decoder = ByteErasureDecoder(link.code, 100)
        for step, delay in enumerate(delays):
            for ack in acks.pop(step, ()):
                link.encoder.acknowledge(*ack)
            decoder.advance(step, link.step())
            seen.append(dict(decoder.symbols))
            decoder.forget()
            acks.setdefault(step + delay, []).append(decoder.acknowledge())
        return seen

    delays = np.random.default_rng(seed).choice([1, 2, 5, 9, 999], 50).tolist()
    assert decode(delays) == decode([999] * 50)


@given(shapes, seeds, st.floats(0.1, 0.5), st.integers(0, 3))
def test_a_decoder_restarted_from_its_past_and_packets_goes_on_alike(shape, seed, p, jitter):
    link = Link(shape, seed, p, jitter)
    steady, restarted = (ByteErasureDecoder(link.code, 100) for _ in range(2))
    for step in range(40):
        arrivals, carried = link.step(), []
        if step % 3 == 0:
            carried = list(restarted.packets.values())
            restarted = ByteErasureDecoder(byte_code(shape, seed), 100, copy.copy(restarted.past))
        steady.advance(step, arrivals)
        restarted.advance(step, carried + arrivals)
        assert (restarted.symbols, restarted.past) == (steady.symbols, steady.past)
        assert all(link.sent[when] == symbol for when, symbol in steady.symbols.items())
        for decoder in (steady, restarted):
            decoder.forget()
        link.encoder.acknowledge(*restarted.acknowledge())


@pytest.mark.parametrize("shape", [(64, 32, 64), (7, 3, 2)])
def test_memory_does_not_grow_with_time(shape):
    link, sizes = Link(shape, 1, 0.15), []
    decoder = ByteErasureDecoder(link.code, 100)
    for step in range(2000):
        decoder.advance(step, link.step())
        decoder.forget()
        link.encoder.acknowledge(*decoder.acknowledge())
        sizes.append(len(pickle.dumps(decoder)))
    assert decoder.prefix > 1980
    assert min(sizes[-200:]) < min(sizes[:200]) + 200


def test_a_code_without_parity_passes_on_what_arrives():
    code = ByteCode(32, 32, 0, 16)
    encoder, decoder = Encoder(code, 9), ByteErasureDecoder(code, 9)
    for step, erased in enumerate([0, 1, 0]):
        decoder.advance(step, [Arrival(step, 0, encoder.encode(1000 + step), erased)])
    assert (decoder.symbols, decoder.prefix) == ({0: 1000, 2: 1002}, 1)
