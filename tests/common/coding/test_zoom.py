import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.vectors import published
from treeloop.common.coding.zoom import MARGIN_BINS, Zoom, dither, half_spans, scale_of, scales_of

quantizers = st.lists(st.integers(1, 12), min_size=1, max_size=4).filter(lambda bits: max(bits) > 1)


@given(quantizers, st.integers(0, 2**40), st.integers(0, 900), st.randoms())
def test_a_bin_is_placed_rightly_or_escapes_even_if_the_predictions_differ_a_little(
    bits, step, zoom, rng
):
    quantizer = Zoom(tuple(bits), tuple(rng.uniform(0.01, 3) for _ in bits), 192, 20)
    widths = np.array(quantizer.bin_width) * scale_of(zoom)
    predicted = widths * [rng.uniform(-1e6, 1e6) for _ in bits]
    in_bins = np.array([rng.uniform(-1.3, 1.3) for _ in bits]) * (half_spans(bits) + 1)
    y = predicted + widths * in_bins
    symbol = quantizer.quantize(y, predicted, step, zoom)
    theirs = predicted + widths * [rng.uniform(-0.99, 0.99) * MARGIN_BINS for _ in bits]
    placed = quantizer.place(symbol, theirs, step, zoom)
    assert 0 <= symbol < 2 ** sum(bits)
    if placed is None:
        assert (np.abs(in_bins) > half_spans(bits) - 1e-6).any()
    else:
        assert (np.abs(placed - y) <= widths * (0.5 + 1e-6)).all()


def test_the_dither_makes_the_error_white_and_uniform_for_a_measurement_that_stands_still():
    quantizer = Zoom((4,), (1.0,), 192, 20)
    errors = np.array(
        [
            quantizer.place(quantizer.quantize([0.3], [0], t, 0), [0], t, 0)[0] - 0.3
            for t in range(8000)
        ]
    )
    assert abs(errors.mean()) < 0.01
    assert abs(errors.var() - 1 / 12) < 0.003
    assert max(abs(np.corrcoef(errors[lag:], errors[:-lag])[0, 1]) for lag in range(1, 20)) < 0.05
    assert abs(np.corrcoef([[dither(t)[i] for t in range(8000)] for i in (0, 1)])[0, 1]) < 0.05


def test_scales_rise_with_the_level_and_stay_near_its_power_of_two():
    levels = np.arange(2000)
    scales = scales_of(levels)
    assert scales.tolist() == [scale_of(level) for level in range(2000)]
    assert (np.diff(scales) > 0).all()
    assert np.abs(np.log2(scales) - levels / 64).max() < 0.09


def hashed(h):
    for _ in range(2):
        h = h * 0x9E3779B1 % 2**32
        h ^= h >> 15
    return h * 0x9E3779B1 % 2**32


def test_the_protocols_vectors_follow_from_its_text_and_from_the_product():
    vectors = published("zooming")
    quantizer, moduli, z = Zoom((3, 2), (0.5, 2.0), 192, 20, (64,)), np.array([7, 4]), 0

    assert [[hashed(16 * t + i + 1) for i in (0, 1)] for t in (0, 1)] == vectors[
        "h at steps 0 and 1"
    ]
    for t, step in enumerate(vectors["steps"]):
        z = max(0, z - 20)
        level = z + 64 * (t == 0)
        w = np.array([0.5, 2]) * 2 ** (level // 64) * (1 + level % 64 / 64)
        d = np.array([hashed(16 * t + i + 1) for i in (0, 1)]) / 2**32
        j = np.floor(step["y"] / w + d)
        escapes = (np.abs(j + 0.5 - (step["predicted"] / w + d)) > moduli / 2 - 1 / 64).any()
        symbol = 7 if escapes else (j % moduli) @ [1, 8]
        assert (z, symbol) == (step["z"], step["symbol"])
        assert quantizer.quantize(step["y"], step["predicted"], t, z) == symbol
        placed = quantizer.place(step["symbol"], step["predicted"], t, z)
        if escapes:
            assert placed is step["centres"] is None
            z += 212
        else:
            np.testing.assert_allclose(
                [placed, (j + 0.5 - d) * w], [step["centres"]] * 2, atol=1e-6
            )


@pytest.mark.parametrize("step", [0, 255, 256, 2**28 - 1, 2**28, 2**48])
def test_the_dither_is_the_protocols_hash_at_any_step(step):
    assert dither(step) == [hashed(16 * step + i + 1) / 2**32 for i in range(16)]
