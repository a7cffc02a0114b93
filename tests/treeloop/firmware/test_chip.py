"""The exported C on an emulated Cortex-M."""

import pytest

import treeloop
from tests.support.firmware.measures import footprint, paired_costs
from tests.support.sides import BOTH_WAYS

pytestmark = [pytest.mark.usefixtures("chip"), pytest.mark.slow]


def test_it_balances_the_demos_stick_at_the_simulated_cost():
    scenario = treeloop.load("demo", BOTH_WAYS)
    for own, simulated in paired_costs(scenario, "firmware", seeds=range(3), steps=1200):
        assert own == pytest.approx(simulated, rel=0.15)


@pytest.mark.parametrize("cpu", ["cortex-m0plus", "cortex-m3"])
@pytest.mark.parametrize(("code", "flash_kb", "ram_kb"), [("tree", 16, 4), ("plain", 8, 2)])
def test_it_fits_a_small_chip_and_sends_pythons_bytes_there(code, flash_kb, ram_kb, cpu):
    found = footprint(treeloop.load("template", {"code.kind": code}), "firmware", cpu)
    assert found.flash_bytes <= 1024 * flash_kb
    assert found.ram_bytes <= 1024 * ram_kb
