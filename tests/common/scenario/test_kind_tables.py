"""What every line in the tables of kinds promises. A new line is tested without a word here."""

import numpy as np
import pytest

import treeloop
from treeloop.channel.carrier import Carrier
from treeloop.common.arrays import unpack_rows
from treeloop.common.scenario.kinds import CODES, ESTIMATORS, LINKS
from treeloop.common.scenario.schema import ChannelSettings

# For the kinds that cannot do without some keys.
NEEDED = {
    "gilbert-elliott": {"p": 0.2, "burst": 3, "loss_good": 0.05},
    "trace": {"losses": treeloop.load("three-state-trace").channel.losses},
}
STEPS = 2000


@pytest.mark.parametrize("kind", LINKS)
def test_a_links_keys_are_keys_of_the_channel_section(kind):
    assert isinstance(LINKS[kind].keys, tuple)
    assert set(LINKS[kind].keys) <= set(ChannelSettings.model_fields)


@pytest.fixture(params=LINKS)
def built(request, blueprint):
    kind = request.param
    packets = {"packet_bits": 4} if "packet_bits" in LINKS[kind].keys else {}
    return blueprint(overrides={"channel": {"kind": kind, **packets, **NEEDED.get(kind, {})}})


def test_a_link_returns_an_array_with_a_flag_for_each_packet_and_then_its_state(built):
    link = built.forward
    result = link.lose(0, np.full(link.packets * link.draws_per_packet, 0.5), None)
    assert isinstance(result, tuple) and isinstance(result[0], np.ndarray)
    assert (result[0].dtype, result[0].shape) == (np.bool_, (link.packets,))


def test_a_link_loses_and_delays_the_same_step_by_step_as_in_a_batch(built):
    link, runs = built.forward, range(2, 4)
    rates = np.repeat([link.p, link.p if link.is_log else 0.4], 300)
    for run, lost, late in zip(runs, *link.lose_runs(built.seed, runs, rates), strict=True):
        own = built.for_run(run)
        carrier = Carrier(own.forward, own.seed)
        fates = [carrier.carry(step, 0, p, 0) for step, p in enumerate(rates.tolist())]
        hit = unpack_rows([fate.erased | fate.flipped for fate in fates], built.n)
        np.testing.assert_array_equal(hit[:, :: link.packet_bits], lost)
        for step, fate in enumerate(fates):
            assert fate.arrivals in ((), (step + late[step],))


def test_a_link_loses_the_share_p_at_first_and_after_a_change(built):
    link = built.forward
    for p in [link.p] if link.is_log else [link.p, 0.05, 0.4]:
        shares = link.lose_runs(1, range(20), np.full(STEPS, p))[0].mean(axis=(1, 2))
        assert shares.mean() == pytest.approx(p, abs=4 * shares.std() / np.sqrt(len(shares)))


@pytest.mark.parametrize("kind", CODES)
def test_a_code_is_the_tree_or_has_a_mask_of_k_bits_for_each_parity_bit(kind):
    if kind != "tree":
        for n, k in ((7, 6), (15, 5), (12, 1)):
            rows = CODES[kind].parity_rows(n, k)
            assert len(rows) == n - k and all(0 <= row < 2**k for row in rows)
    assert CODES[kind].has_memory == (kind == "tree")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_holds_a_plant_and_reports_the_spread_that_it_declares(name):
    summary = treeloop.simulate("scalar", {"controller.estimator": name}, steps=50).summary
    assert (summary["verdict"], summary["containment_violations"]) == ("completed", 0)
