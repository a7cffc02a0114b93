import numpy as np
import pytest

import treeloop
from treeloop.common.errors import InputError


def ends(*sizes, **options):
    return treeloop.StreamEncoder(*sizes, **options), treeloop.StreamDecoder(*sizes, **options)


def lags(sizes, masks, **options):
    """Sends random bytes, and checks all that comes out. A mask of None loses the block."""
    (encoder, decoder), rng = ends(*sizes, **options), np.random.default_rng(0)
    sent, received, found = b"", b"", []
    for mask in masks:
        sent += (data := rng.bytes(sizes[0]))
        block = encoder.encode(data)
        if mask is not None:
            damaged = bytes(byte ^ lost for byte, lost in zip(block.data, mask, strict=True))
            received += decoder.decode(treeloop.CodedBlock(block.step, block.base, damaged), mask)
        encoder.acknowledge(decoder.acknowledgement())
        found.append((len(sent) - len(received)) // sizes[0])
    assert sent.startswith(received)
    return found


def packet_masks(coded_bytes, packet_bytes, p, steps):
    lost = np.random.default_rng(1).random((steps, coded_bytes)) < p
    return [bytes(255 * row[np.arange(coded_bytes) // packet_bytes].astype("u1")) for row in lost]


@pytest.mark.parametrize(
    ("data_bytes", "coded_bytes", "packet_bytes"),
    [(32, 64, 64), (256, 512, 512), (31, 64, 64), (32, 64, 24), (12, 20, 1), (129, 300, 50)],
)
def test_all_bytes_come_back_after_lost_packets(data_bytes, coded_bytes, packet_bytes):
    masks = packet_masks(coded_bytes, packet_bytes, 0.35, 25) + [bytes(coded_bytes)] * 10
    found = lags((data_bytes, coded_bytes), masks, field=256, packet_bytes=packet_bytes)
    assert max(found) > 0 == found[-1]


@pytest.mark.slow
def test_the_mean_lag_is_no_greater_than_the_binary_codes():
    masks = packet_masks(8, 8, 0.3, 600)
    assert 0 < sum(lags((4, 8), masks, field=256)) <= sum(lags((4, 8), masks, field=2))


@pytest.mark.slow
def test_an_outage_is_mended_in_about_as_many_steps_as_it_lasted():
    found = lags((256, 512), [None] * 300 + [bytes(512)] * 305, field=256)
    assert 599 <= found.index(0) <= 602


def test_a_masked_byte_costs_its_symbol_and_no_more():
    masks = [b"\1" + bytes(6) + b"\1", bytes(8)]
    assert lags((4, 8), masks, field=256) == [1, 0]
    assert lags((4, 8), masks, field=256, packet_bytes=1) == [0, 0]


def test_blocks_may_come_in_any_order_and_twice():
    (encoder, decoder), rng = ends(6, 12, seed=3, field=256), np.random.default_rng(0)
    data = [rng.bytes(6) for _ in range(30)]
    blocks = [encoder.encode(chunk) for chunk in data]
    order = rng.permutation(2 * [step for step in range(30) if step % 5 != 1])
    assert b"".join(decoder.decode(blocks[step]) for step in order) == b"".join(data)


@pytest.mark.parametrize("end", [treeloop.StreamEncoder, treeloop.StreamDecoder])
@pytest.mark.parametrize("field", [2, 256])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("field", value) for value in (16, "256", 256.0, None)],
        *[("packet_bytes", value) for value in (0, -8, 1.5, "4")],
        *[("seed", value) for value in (-1, 2**64, 0.5)],
        *[("data_bytes", value) for value in (0, 8, 2.5)],
        ("coded_bytes", 2**16 + 1),
    ],
)
def test_a_bad_setting_is_refused_by_name(end, field, name, value):
    with pytest.raises(InputError, match=name):
        end(**{"data_bytes": 4, "coded_bytes": 8, "field": field, name: value})


@pytest.mark.parametrize(
    ("data_bytes", "coded_bytes", "packet_bytes"),
    [(600, 1200, 1200), (1200, 2400, 1200), (4800, 9600, 1200), (500, 1200, 1200)],
)
def test_packets_of_1200_bytes_come_back_after_losses(data_bytes, coded_bytes, packet_bytes):
    masks = packet_masks(coded_bytes, packet_bytes, 0.35, 25) + [bytes(coded_bytes)] * 10
    found = lags((data_bytes, coded_bytes), masks, field=256, packet_bytes=packet_bytes)
    assert max(found) > 0 == found[-1]


def test_blocks_that_are_too_large_for_their_field_or_their_symbols_are_refused():
    with pytest.raises(InputError, match="≤ 512, or ≤ 65536 with field=256"):
        treeloop.StreamEncoder(4, 513)
    with pytest.raises(InputError, match="larger common divisor"):
        treeloop.StreamEncoder(4801, 9600, field=256)
