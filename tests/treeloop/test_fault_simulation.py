"""Random schedules of faults, through the real nodes. TREELOOP_TEST_SCHEDULES sets how many."""

import os
import random

import numpy as np
import pytest

import treeloop
from tests.support.network import Faults, Network
from treeloop.common.arrays import from_bytes
from treeloop.common.planning.blueprint import resolve
from treeloop.common.protocol.messages import Coded
from treeloop.controller.decoders.idle import IdleDecoder

SCHEDULES = int(os.environ.get("TREELOOP_TEST_SCHEDULES", "100"))
STEPS = 80


def draw_scenario(rng):
    settings = {
        "clock.mode": rng.choice(["lockstep", "realtime"]),
        "controller.estimator": rng.choice(["hypercuboid", "ellipsoid", "kalman", "source-aided"]),
        "controller.horizon": rng.choice([0, 2, 8]),
        "channel.p": rng.uniform(0.1, 0.5),
        "feedback.period": rng.choice([0, 1, 3, 10]),
        "feedback.delay": rng.choice([0, 1, 5]),
        "feedback.loss": rng.choice([0.0, 0.4]),
        "feedback.jitter": rng.choice([0, 7]),
        "feedback.duplicate": rng.choice([0.0, 0.3]),
        "feedback.max_memory": rng.choice([40, 1000]),
    }
    if rng.random() < 0.4:
        settings |= {"channel.jitter": 2, "channel.reorder": 0.1, "channel.duplicate": 0.2}
    if rng.random() < 0.4:
        settings |= {"command.loss": 0.1, "command.delay": rng.choice([0, 1]), "command.jitter": 1}
        settings |= {"controller.horizon": None, "command.reorder": rng.choice([0.0, 0.2])}
    if rng.random() < 0.3:
        settings |= {"channel.kind": "packet", "channel.p": 0.1, "channel.header": "lost"}
    if rng.random() < 0.3:
        settings["plant.input_delay"] = 1
    if settings["controller.estimator"] in ("kalman", "source-aided"):
        settings["quantizer.kind"] = rng.choice(["zooming", "zooming", "modulo"])
        if settings["quantizer.kind"] == "zooming":
            settings["changes"] = [{"step": rng.randrange(STEPS), "push": 20.0}]
    name = rng.choice(["three-state", "cart-stick", "scalar", "batch-reactor"])
    return treeloop.load(name, settings, steps=STEPS, seed=rng.randrange(2**32))


def draw_law_with_state(rng):
    settings = {
        "clock.mode": rng.choice(["lockstep", "lockstep", "realtime"]),
        "code.kind": rng.choice(["plain", "tree"]),
        "channel.header": rng.choice(["protected", "protected", "lost"]),
        "channel.jitter": rng.choice([0, 0, 1]),
        "controller.estimator": rng.choice(["hold", "kalman"]),
        "controller.fallback": rng.choice([None, "predict", "zero"]),
        "plant.dt": 0.01,
        "plant.input_delay": rng.choice([0, 1]),
        "plant.input_range": rng.choice([None, [-2, 3]]),
        "changes": [{"step": 20, "load": 0.5}, {"step": 50, "setpoint": [0.02, 0]}],
    }
    if settings["code.kind"] == "plain":
        settings |= rng.choice([{}, {"code.history": 2}, {"code.threshold": 0.001}])
    if rng.random() < 0.3:
        settings["command.loss"] = 0.1
    if rng.random() < 0.4:
        lead = {"num": [800, 3200], "den": [1, 30], "continuous": True}
        settings |= {"controller.pid": None, "controller.system": lead}
    return treeloop.load("pid", settings, steps=STEPS, seed=rng.randrange(2**32))


def draw_timing(rng):
    settings = {
        "clock.mode": rng.choice(["lockstep", "lockstep", "realtime"]),
        "code": {"kind": rng.choice(["plain", "tree", "tree"]), "every": rng.choice([1, 2, 5])},
        "channel": {"kind": "packet", "header": rng.choice(["protected", "protected", "lost"])},
        "controller.wait_s": rng.choice([0.0, 0.004]),
        "feedback.max_memory": rng.choice([6, 1000]),
        "plant.dt": 0.01,
        "plant.input_delay": rng.choice([0, 0.3, 1.8]),
    }
    if rng.random() < 0.3:
        settings |= {"channel.jitter_s": 0.025, "command.delay_s": rng.choice([None, 0.003])}
    law = "pid" if settings["code"]["kind"] == "plain" else "template"
    settings["controller.estimator"] = rng.choice(["kalman", None])
    return treeloop.load(law, settings, steps=STEPS, seed=rng.randrange(2**32))


class Invariants:
    """Checked after every single event."""

    def __init__(self, network):
        self.network, self.truth, self.read = network, {}, 0
        self.checked_bits = 0
        self.tracks = {}

    def __call__(self):
        network, k, every = self.network, self.network.blueprint.k, self.network.blueprint.every
        for message in network.sent[self.read :]:
            if isinstance(message, Coded):
                for frame in (*message.earlier, message):
                    if frame.step % every == 0:
                        self.truth[message.run, frame.step // every] = from_bytes(frame.bits) % 2**k
        self.read = len(network.sent)
        machines = {name: getattr(node, "machine", None) for name, node in network.nodes.items()}
        scenario = network.blueprint.scenario
        observer = machines.get("observer")
        if observer and observer._frame and network.blueprint.tracker:
            frame = observer._frame
            self.tracks[frame.run, frame.step // every] = observer.end.quantizer._track
        if controller := machines.get("controller") and machines["controller"].end:
            if network.blueprint.plain_code:
                self.check_floats(network.nodes["controller"].run, controller._reading)
            else:
                self.check_bits(network.nodes["controller"].run, controller.decoder)
            self.check_track(network.nodes["controller"].run, controller)
            decoder, inputs = controller.decoder, controller.inputs
            now = max((decoder.step + 1) * every - 1, inputs.known)
            open_steps = now - (decoder.past.end - 1) * every + 1
            kept = (
                network.blueprint.model.input_delay + isinstance(decoder, IdleDecoder) * 70 * every
            )
            assert len(inputs.acting) <= open_steps + kept
            assert max(len(decoder.packets), len(controller._estimator._after)) <= open_steps
            assert len(inputs._plans) <= now - inputs.known + scenario.controller.horizon + 1
            assert (
                controller.decoder.past.end - controller.decoder.past.start
                <= scenario.feedback.max_memory
            )
        if channel := machines.get("channel"):
            # The blueprint's longest delay adds the keys in seconds to those in steps.
            assert len(channel._in_flight) <= network.blueprint.longest_delay + 1
        if observer := machines.get("observer"):
            assert observer.end.encoder.memory <= scenario.feedback.max_memory
            assert len(observer._actuator._plans) <= scenario.controller.horizon + 1
            assert len(observer._acks) <= 2 * (scenario.feedback.longest_delay + 2)

    def check_track(self, run, controller):
        """Both ends of a zooming quantizer hold the same scale, and the very same prediction."""
        past = controller.decoder.past
        if (
            self.network.blueprint.tracker
            and past.end > past.start
            and not isinstance(controller.decoder, IdleDecoder)
        ):
            mean, zoom = self.tracks[run, past.end - 1]
            anchor = controller._estimator.anchor
            assert (anchor.mean.tolist(), anchor.size[0]) == (mean, zoom)

    def check_floats(self, run, reading):
        """What the law takes for the newest measurement is what the sensor sent."""
        code = self.network.blueprint.plain_code
        if reading.step >= 0:
            assert reading.y.tolist() == code.unpack(self.truth[run, reading.step]).tolist()
            self.checked_bits += code.k

    def check_bits(self, run, decoder):
        if isinstance(decoder, IdleDecoder):
            return
        k, past = decoder.code.k, decoder.past
        for age in range(min(20, past.end - past.start)):
            assert past.history >> age * k & (2**k - 1) == self.truth[run, past.end - 1 - age]
            self.checked_bits += k
        for step in range(decoder.prefix, decoder.step + 1):
            known, values = decoder.known_bits(step)
            assert values == self.truth[run, step] & known


@pytest.mark.parametrize("seed", range(SCHEDULES), ids=lambda seed: f"seed {seed}")
@pytest.mark.slow
def test_no_schedule_of_faults_misleads_hangs_or_bloats_the_loop(seed):
    run_under_faults(seed, draw_scenario)


@pytest.mark.parametrize("seed", range(SCHEDULES // 2), ids=lambda seed: f"seed {seed}")
@pytest.mark.slow
def test_nor_does_any_disturb_a_law_with_state(seed):
    run_under_faults(seed, draw_law_with_state)


@pytest.mark.parametrize("seed", range(SCHEDULES // 2), ids=lambda seed: f"seed {seed}")
@pytest.mark.slow
def test_nor_a_loop_that_waits_or_sends_less_often(seed):
    run_under_faults(seed, draw_timing)


def run_under_faults(seed, draw):
    rng = random.Random(seed)
    blueprint = resolve(draw(rng))
    faults = Faults(*(rng.choice([0.0, 0.02, 0.1]) for _ in range(3)), rng.choice([0.05, 0.4, 2.0]))
    network = Network(blueprint, seed, faults)
    network.after_event = invariants = Invariants(network)
    victims = [
        rng.choice(["channel", "controller", "both", "observer"]) for _ in range(rng.randrange(4))
    ]
    for victim, step in zip(victims, sorted(rng.sample(range(STEPS), len(victims))), strict=True):
        network.run_to_step(step)
        if network.nodes["observer"].outcome:
            break
        names = ["channel", "controller"] if victim == "both" else [victim]
        for name in names:
            network.kill(name, will=rng.random() < 0.7)
        network.wait(rng.choice([0.0, 0.3, 1.5]))
        for name in names:
            network.start(name)
    observer, monitor = network.nodes["observer"], network.nodes["monitor"]
    assert network.run_until(lambda: observer.finished), "the loop hangs"
    assert observer.failure is None
    assert network.run_until(lambda: monitor.finished)

    # The paper's quantizer promises nothing after a fresh start, and says when it is overrun.
    assert not any(
        s["containment_violations"] and not (s["fresh_starts"] and s["overruns"])
        for s in network.summaries
    )
    summary = network.summaries[-1]
    assert summary["verdict"] == "completed" or (summary["diverged"] and summary["cause"])
    if summary["verdict"] == "completed" and blueprint.lockstep:
        assert invariants.checked_bits > 0
        keeps_no_set = blueprint.tracker or blueprint.plain_code
        assert summary["containment_checked"] > 0 or keeps_no_set
    assert not summary["overruns"] or summary["blind_steps"]
    scenario = blueprint.scenario
    in_flight = blueprint.longest_delay or scenario.command or blueprint.loses_headers
    if blueprint.lockstep and not (victims and in_flight):
        # Only what is in flight dies with a node, so here the faults leave no trace at all.
        expected = treeloop.simulate(blueprint.scenario)
        assert summary["verdict"] == expected.summary["verdict"]
        np.testing.assert_array_equal(network.column("x")[-len(expected.x) :], expected.x)
