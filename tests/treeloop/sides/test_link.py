import pickle
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest

import treeloop
from treeloop import InputError, Link

EXAMPLES = Path(__file__).parents[3] / "examples"


def delays(link, steps):
    """How late each step's message first arrives, or −1."""
    found = np.full(steps, -1)
    for now in range(steps + 20):
        for sent in link.step(now) if now < steps else link.step():
            found[sent] = now - sent if found[sent] < 0 else found[sent]
    return found


@pytest.mark.parametrize("kind", ["packet", "bec"])
def test_messages_are_lost_at_the_given_rate(kind):
    assert (delays(Link({"kind": kind, "p": 0.2}), 5000) < 0).mean() == pytest.approx(0.2, abs=0.02)


def test_bursts_have_the_given_length():
    lost = (
        delays(Link({"kind": "gilbert-elliott", "p": 0.1, "burst": 3}, dt=0.02, seed=1), 20_000) < 0
    )
    assert lost.mean() == pytest.approx(0.1, abs=0.015)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(3, abs=0.3)


def test_the_seed_fixes_the_losses():
    first, again, other = (delays(Link({"kind": "packet"}, seed=seed), 200) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize("copied", [deepcopy, lambda link: pickle.loads(pickle.dumps(link))])
@pytest.mark.parametrize("seed", range(5))
def test_a_copy_goes_on_as_the_link_does_and_leaves_it_alone(copied, seed):
    keys = {"kind": "gilbert-elliott", "p": 0.3, "burst": 20, "jitter": 2}
    link, untouched = Link(keys, seed=seed), Link(keys, seed=seed)
    for step in range(10):
        link.step(step), untouched.step(step)
    of_copy, of_link, expected = (
        [each.step(step) for step in range(300)] for each in (copied(link), link, untouched)
    )
    assert of_copy == of_link == expected


@pytest.mark.parametrize("copied", [deepcopy, lambda link: pickle.loads(pickle.dumps(link))])
def test_a_scenarios_links_can_be_copied_with_their_changes(copied):
    up, _ = Link.pair("template", {"channel.p": 0.0, "changes": [{"step": 5, "outage": 3}]})
    assert np.flatnonzero(delays(copied(up), 20) < 0).tolist() == [5, 6, 7]


def test_an_outage_that_begins_between_two_frames_ends_when_it_does_in_simulate():
    keys = {"channel.p": 0.0, "code.every": 4, "changes": [{"step": 5, "outage": 6}]}
    (up, _), erased = Link.pair("template", keys), treeloop.simulate("template", keys)["erased"]
    arrived = [up.step(b"" if step % 4 else b"frame") for step in range(20)]
    assert [not each for each in arrived[::4]] == list(erased[:20:4] > 0)


def test_every_may_be_that_of_a_scenario_which_leaves_it_out():
    assert Link(None, every=treeloop.load("template").code.every).step("word") == ["word"]


def test_a_measured_log_is_replayed_with_its_delays_rounded_up():
    times_ms = [5, 25, None, 45, 20, 5, None, None, 61, 5] * 3
    lines = [
        f"64 bytes from 10.0.0.1: icmp_seq={i} ttl=64 time={ms} ms\n"
        for i, ms in enumerate(times_ms, 1)
        if ms
    ]
    Path("ping.log").write_text("".join(lines))
    link = Link({"kind": "trace", "file": Path("ping.log"), "timing": True}, dt=0.02)
    assert delays(link, 40).tolist() == [1, 2, -1, 3, 1, 1, -1, -1, 4, 1] * 4


def test_any_object_is_carried_as_it_is_and_may_come_twice():
    link, things = Link({"kind": "perfect", "duplicate": 1.0}), [None, 0, b"", [], np.ones(2)]
    arrived = [each for thing in things for each in link.step(thing)] + link.step()
    assert sorted(map(id, arrived)) == sorted(map(id, things * 2))


def test_outages_and_jitter_work_as_in_a_scenario():
    found = delays(Link({"kind": "perfect", "delay": 1, "jitter": 2, "outages": [[10, 5]]}), 200)
    assert np.flatnonzero(found < 0).tolist() == [10, 11, 12, 13, 14]
    assert set(found[found >= 0]) == {1, 2, 3}


def test_a_bsc_flips_the_bits_of_bytes():
    link = Link({"kind": "bsc", "p": 0.05})
    flipped = [int.from_bytes(link.step(bytes(50))[0]).bit_count() for _ in range(100)]
    assert sum(flipped) / 40_000 == pytest.approx(0.05, abs=0.005)
    with pytest.raises(InputError, match="takes bytes, got str"):
        link.step("text")


def test_the_sections_of_a_scenario_give_the_losses_of_simulate():
    result = treeloop.simulate("two-way", steps=300, seed=4)
    up, down = (Link(each, seed=4) for each in (result.scenario.channel, result.scenario.command))
    np.testing.assert_array_equal(delays(up, 300) < 0, result["erased"] > 0)
    np.testing.assert_array_equal(delays(down, 299) == 1, result["command_age"][1:] == 1)


def test_a_link_that_is_told_of_every_has_the_bursts_of_simulate():
    keys = {"kind": "gilbert-elliott", "p": 0.2, "burst": 4}
    scenario = treeloop.build(plant={"A": 0.5, "B": 1, "C": 1}, channel=keys, code={"every": 4})
    link, erased = Link(keys, every=4), treeloop.simulate(scenario, steps=800)["erased"]
    arrived = [link.step(b"" if step % 4 else b"frame") for step in range(800)]
    assert [not each for each in arrived[::4]] == list(erased[::4] > 0)


def test_without_a_kind_nothing_is_lost_unasked():
    Path("lost.csv").write_text("lost\n" + "0\n0\n1\n0\n" * 5)
    assert set(delays(Link({"delay": 2}), 100)) == {2}
    assert delays(Link({"file": "lost.csv"}), 8).tolist() == [0, 0, -1, 0] * 2


def test_a_channel_class_of_ones_own_works():
    scenario = treeloop.load(EXAMPLES / "fading.toml")
    assert 0 < (delays(Link(scenario.channel), 500) < 0).mean() < 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"kind": "packet", "p": 2},), "channel.p: should be less than or equal to 1"),
        (({"kind": "packet", "brust": 3},), "Did you mean channel.burst"),
        (({"kind": "packet", "burst": 3},), "a packet channel has no use for it"),
        (({"kind": "packet", "delay_s": 0.1},), "Give dt"),
        (({"kind": "packet"}, -1), "^dt: should be"),
        (({"kind": "packet"}, 0.1, -1), "^seed: should be"),
        (({"kind": "trace", "file": "none.csv"},), "none.csv"),
        (({"loss": 1.5},), "command.loss"),
        (({"packet_bits": 8},), "channel.packet_bits"),
        (({"delay_s": 0.1},), "^channel.delay_s"),
        (({"kind": "packet"}, 0.1, 0, 0), "^every: should be"),
        (({"loss": 0.1}, 0.1, 0, 2), "^every: a command is sent at every step"),
        (("packet",), "takes a table of keys"),
    ],
)
def test_bad_settings_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Link(*arguments)
