import numpy as np
import pytest

from treeloop.channel.carrier import Carrier
from treeloop.channel.machine import Channel
from treeloop.common.arrays import unpack_rows
from treeloop.common.links.transit import Passage, Transit
from treeloop.common.protocol.messages import Coded
from treeloop.common.scenario.schema import LinkSettings

STEPS = 20_000


def damage(blueprint, p=None):
    carrier = Carrier(blueprint.forward, blueprint.seed)
    masks = [carrier.carry(step, 0, p, 0) for step in range(STEPS)]
    return [unpack_rows([mask[i] for mask in masks], blueprint.n) for i in (0, 1)]


def burst_lengths(lost):
    edges = np.diff(np.concatenate([[0], lost, [0]]).astype(int))
    return np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)


@pytest.mark.parametrize(
    ("channel", "loss", "burst"),
    [
        ({"kind": "bec", "p": 0.3}, 0.3, 1 / 0.7),
        ({"kind": "bsc", "p": 0.05}, 0.05, 1 / 0.95),
        ({"kind": "packet", "p": 0.2}, 0.2, 1 / 0.8),
        ({"kind": "packet", "p": 0.4, "packet_bits": 4}, 0.4, 1 / 0.6),
        ({"kind": "gilbert-elliott", "p": 0.2, "burst": 5, "packet_bits": 5}, 0.2, 5),
        ({"kind": "gilbert-elliott", "good_to_bad": 0.05, "bad_to_good": 0.45}, 0.1, 1 / 0.45),
    ],
)
def test_loss_rate_and_burst_length_match_the_parameters(blueprint, channel, loss, burst):
    built = blueprint(overrides={"channel": channel})
    erased, flipped = damage(built)
    hit, other = (flipped, erased) if built.flips else (erased, flipped)
    size = built.channel.packet_bits
    packets = hit[:, ::size]
    assert not other.any()
    assert (np.repeat(packets, size, axis=1)[:, : built.n] == hit).all(), "packets are lost whole"
    batches = packets.reshape(50, -1).mean(axis=1)
    assert batches.mean() == pytest.approx(loss, abs=4 * batches.std() / np.sqrt(50))
    bursts = burst_lengths(packets.ravel())
    assert bursts.mean() == pytest.approx(burst, abs=4 * bursts.std() / np.sqrt(len(bursts)))


@pytest.mark.slow
def test_both_states_of_a_bursty_link_can_lose_packets(blueprint):
    chain = {"good_to_bad": 0.1, "bad_to_good": 0.3, "loss_good": 0.04, "loss_bad": 0.6}
    built = blueprint(overrides={"channel": {"kind": "gilbert-elliott", "packet_bits": 3, **chain}})
    assert damage(built)[0].mean() == pytest.approx(0.75 * 0.04 + 0.25 * 0.6, abs=0.008)
    assert damage(built, p=0.5)[0].mean() == pytest.approx(0.5, abs=0.01)


def test_a_perfect_link_damages_nothing(blueprint):
    assert not np.any(damage(blueprint(overrides={"channel.kind": "perfect"})))


def test_delay_jitter_reordering_duplication_and_outages_happen_as_set():
    settings = LinkSettings(
        delay=3, jitter=1, reorder=0.1, duplicate=0.2, outages=((50, 20), (60, 3))
    )
    transit = Transit(settings, 1, "test", Passage(), loss=0.25)
    arrivals = [transit.arrivals(step) for step in range(STEPS)]
    assert [step for step in range(100) if transit.is_down(step)] == list(range(50, 70))
    assert not any(arrivals[50:70])
    copies = np.bincount([len(each) for each in arrivals]) / STEPS
    np.testing.assert_allclose(copies, [0.25, 0.75 * 0.8, 0.75 * 0.2], atol=0.012)
    delays = np.bincount([each[0] - step for step, each in enumerate(arrivals) if each])
    np.testing.assert_allclose(delays / delays.sum(), [0, 0, 0, 0.45, 0.45, 0.05, 0.05], atol=0.015)


def test_nothing_of_an_erased_bit_reaches_the_controller(blueprint):
    channel = Channel(blueprint(overrides={"clock.mode": "lockstep"}), "run")
    for step in range(50):
        received = channel.receive(Coded(run="run", step=step, base=0, bits=b"\xff\x7f"), 0.0)[0]
        (packet,) = received.packets
        assert bytes(a ^ b for a, b in zip(packet.bits, packet.erased, strict=True)) == b"\xff\x7f"
