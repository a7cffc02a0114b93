import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import treeloop
from tests.support.oracles import solve_erasures
from treeloop.common.arrays import pack_bits, unpack_bits
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.controller.decoders.decoder import Arrival
from treeloop.controller.decoders.erasure import ErasureDecoder
from treeloop.observer.encoder import Encoder

sizes = st.integers(2, 12).flatmap(lambda n: st.tuples(st.just(n), st.integers(1, n - 1)))
seeds = st.integers(0, 2**32)


def known_source_bits(decoder):
    """{(step, bit): value} of all that the decoder has released."""
    found = {}
    for step in range(decoder.step + 1):
        known, values = (
            (-1, decoder.symbols[step]) if step < decoder.prefix else decoder.known_bits(step)
        )
        found |= {(step, i): values >> i & 1 for i in range(decoder.code.k) if known >> i & 1}
    return found


@given(sizes, seeds, st.floats(0.1, 0.9), st.sampled_from([0.5, 0.2]), st.integers(0, 3))
@pytest.mark.slow
def test_known_bits_equal_a_from_scratch_solve_at_every_step(size, seed, p, density, jitter):
    (n, k), steps, rng = size, 10, np.random.default_rng(seed)
    code = ToeplitzCode(n, k, seed, density)
    encoder, decoder = Encoder(code, 100), ErasureDecoder(code, 100)
    word = np.array([unpack_bits(encoder.encode(int(rng.integers(2**k))), n) for _ in range(steps)])
    erased = rng.random((steps, n)) < p
    arrival = np.arange(steps) + rng.integers(0, jitter + 1, steps)
    for now in range(steps):
        due = np.flatnonzero(arrival == now).tolist()
        decoder.advance(
            now, [Arrival(s, 0, pack_bits(word[s] & ~erased[s]), pack_bits(erased[s])) for s in due]
        )
        missing = (erased | (arrival > now)[:, None])[: now + 1].ravel()
        solved = solve_erasures(code.parity_check(now + 1), word[: now + 1].ravel(), missing)
        solved |= {int(i): word.ravel()[i] for i in np.flatnonzero(~missing)}
        assert known_source_bits(decoder) == {
            divmod(i, n): bit for i, bit in solved.items() if i % n < k
        }
        assert all(word[place] == bit for place, bit in known_source_bits(decoder).items())


@given(
    sizes,
    seeds,
    st.floats(0.1, 0.7),
    st.lists(st.none() | st.integers(1, 9), min_size=40, max_size=40),
)
def test_lost_late_and_reordered_acks_never_change_decoded_bits(size, seed, p, ack_delays):
    n, k = size

    def decode(delays):
        rng, code = np.random.default_rng(seed), ToeplitzCode(n, k, seed)
        encoder, decoder, acks, seen = Encoder(code, 100), ErasureDecoder(code, 100), {}, []
        for step, delay in enumerate(delays):
            for ack in acks.pop(step, ()):
                encoder.acknowledge(*ack)
            bits, erased = encoder.encode(int(rng.integers(2**k))), pack_bits(rng.random(n) < p)
            decoder.advance(step, [Arrival(step, encoder.base, bits & ~erased, erased)])
            seen.append(
                (
                    dict(decoder.symbols),
                    [decoder.known_bits(s) for s in range(decoder.prefix, step + 1)],
                )
            )
            decoder.forget()
            if delay:
                acks.setdefault(step + delay, []).append(decoder.acknowledge())
        return seen

    assert decode(ack_delays) == decode([None] * 40)


def test_a_late_packet_still_feeds_the_decoder():
    result = treeloop.simulate(
        "three-state", {"channel.kind": "perfect", "channel.delay": 2}, steps=50
    )
    assert result.lag.tolist() == [1] + [2] * 49
    assert result.summary["containment_violations"] == 0


@pytest.mark.parametrize(("k", "packet_bits"), [(12, 4096), (1024, 512)])
@pytest.mark.slow
def test_steps_of_4096_bits_work(k, packet_bits):
    channel = {"kind": "packet", "p": 0.15, "packet_bits": packet_bits, "header": "protected"}
    overrides = {"code.n": 4096, "code.k": k, "channel": channel, "controller.estimator": None}
    overrides["quantizer.kind"] = "modulo"  # so that a wrong bit takes the state out of the set
    summary = treeloop.simulate("three-state", overrides, steps=40).summary
    assert summary["containment_checked"] == 40
    assert (summary["verdict"], summary["containment_violations"]) == ("completed", 0)
    assert summary["damaged_share"] > 0


def test_a_dead_link_blinds_the_controller_but_does_not_lose_a_stable_plant():
    overrides = {"plant.A": 0.5, "channel.p": 1.0, "feedback.max_memory": 70}
    summary = treeloop.simulate("scalar", overrides).summary
    assert (summary["verdict"], summary["blind_steps"]) == ("completed", 200 - 70)
