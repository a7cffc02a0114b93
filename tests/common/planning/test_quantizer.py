import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import treeloop
from treeloop.common.coding.lattice import Lattice
from treeloop.common.planning.blueprint import resolve


@pytest.mark.parametrize(
    ("k", "width"), [(3, 7.941), (4, 2.755), (5, 1.195), (6, 0.560), (7, 0.272)]
)
def test_bin_widths_are_the_reference_values(blueprint, k, width):
    assert blueprint(overrides={"code.k": k}).lattice.bin_width[0] == pytest.approx(width, abs=5e-4)


@given(st.integers(1, 12), st.floats(1e-3, 10), st.floats(-1e4, 1e4), st.floats(-0.999, 0.999))
def test_a_prediction_within_the_range_finds_the_bin(bits, width, y, error):
    lattice = Lattice((bits,), (width,))
    predicted = y + error * width * (2**bits - 1) / 2
    symbol = lattice.quantize([y])
    (centre,) = lattice.nearest(symbol, [predicted])
    assert abs(centre - y) <= width * 0.500001
    assert lattice.nearest_many(np.array([[symbol]]), np.array([[predicted]]))[0].item() == centre


def test_the_cart_sticks_form_is_the_papers(blueprint):
    form = blueprint("cart-stick").form
    np.testing.assert_allclose(form.F, [[3.3, 1, 0], [-3.27, 0, 1], [0.98, 0, 0]], atol=6e-3)
    np.testing.assert_allclose(form.H, [[1, 0, 0]], atol=1e-10)
    assert np.linalg.cond(form.T) == pytest.approx(2.1e4, rel=0.02)


def test_a_wide_initial_box_widens_the_bins_from_the_first_step(blueprint):
    wide = blueprint(overrides={"plant.x0_bound": 100.0})
    # At step 2 the prediction is (2 + 0.25)(δ + V) + 200 + 2 W wide, and V comes on top.
    assert wide.lattice.bin_width[0] == pytest.approx(
        (2.25 * 5 + 200 + 10 + 5) / (31 - 2.25), rel=1e-5
    )


def test_both_outputs_of_the_batch_reactor_carry_a_chain(blueprint):
    both, first_alone = (
        blueprint("batch-reactor", {"quantizer.kind": "modulo"}),
        blueprint("batch-reactor", {"quantizer.kind": "modulo", "quantizer.bits": [10, 0]}),
    )
    assert both.form.chains == (2, 2)
    assert sum(both.lattice.bits) == 10
    assert both.form.condition < first_alone.form.condition / 5


def test_an_output_that_repeats_another_gets_no_bits():
    plant = {"A": [[1.5, 1], [0, 0.5]], "B": [0, 1], "C": [[1, 0], [2, 0]]}
    assert sorted(resolve(treeloop.build(plant=plant, code={"k": 5})).scenario.quantizer.bits) == [
        0,
        5,
    ]


def test_the_derived_k_is_the_papers_best(blueprint):
    assert blueprint(overrides={"code.k": None}).k == 5
