import numpy as np
import pytest

import treeloop
from treeloop.common.coding.tree_code import EMPTY_DIGEST, ToeplitzCode, extend_digest
from treeloop.common.protocol.messages import Coded, Command
from treeloop.observer.clock import Clock
from treeloop.observer.encoder import Encoder
from treeloop.observer.machine import Observer


def memory(overrides, steps=100):
    return treeloop.simulate("three-state", {"channel.kind": "perfect", **overrides}, steps=steps)


def test_acks_act_after_their_delay():
    saw = memory({}).encoder_memory
    # The ACK of step 9 covers steps 0 to 9, and acts at step 14.
    assert saw[:26].tolist() == [*range(1, 15), *range(5, 15), 5, 6]


def test_without_acks_memory_grows_to_its_cap_and_the_summary_says_so():
    result = memory({"feedback.period": 0, "feedback.max_memory": 60, "channel.kind": "bec"})
    assert result.encoder_memory.tolist() == [*range(1, 61), *[60] * 40]
    assert result.summary["memory_cap_reached"]
    assert result.summary["containment_violations"] == 0


def test_an_outage_of_the_acks_costs_memory_until_it_ends():
    saw = memory({"feedback.outages": [[15, 40]]}).encoder_memory
    assert (saw.max(), saw[64]) == (54, 5)


def test_only_the_right_digest_truncates():
    encoder, digest = Encoder(ToeplitzCode(15, 5), 100), EMPTY_DIGEST
    for symbol in (3, 1, 4, 1):
        encoder.encode(symbol)
    for symbol in (3, 1, 4):
        digest = extend_digest(digest, symbol, 5)
    assert not encoder.acknowledge(2, digest)
    assert not encoder.acknowledge(9, digest)
    assert encoder.acknowledge(3, digest)
    assert not encoder.acknowledge(3, digest)
    assert (encoder.base, encoder.memory) == (3, 1)


def test_in_real_time_the_plant_waits_for_nobody_and_reports_what_it_applied(blueprint):
    observer = Observer(blueprint("scalar", {"controller.horizon": 2}, steps=9), "run")
    observer.tick(100.0)
    observer.receive(Command(run="run", step=0, inputs=(1.0, 2.0, 3.0)), 100.01)
    assert observer.tick(100.09) == []
    # Late ticks do not push the later deadlines back.
    frames = [observer.tick(100.13 + 0.1 * step)[0] for step in range(4)]
    assert all(isinstance(frame, Coded) for frame in frames)
    assert frames[-1].applied == (0, 1, 2, -1)
    assert observer.deadline_s == pytest.approx(100.5)


def test_late_commands_are_counted_and_the_predicted_inputs_stand_in():
    result = treeloop.simulate(
        "three-state", {"controller.gain": "lqr", "clock.late": [[5, 1], [6, 2], [9, -1]]}, steps=20
    )
    assert np.flatnonzero(result["missed"]).tolist() == [5, 6, 9]
    assert result.summary["missed_deadlines"] == 3
    assert result.u[5].any()
    assert not result.u[9].any()


def test_divergence_is_a_result_with_its_step_and_cause(cli):
    code, out, err = cli("simulate", "three-state", "--set", "channel.p=0.9", "--out", "run")
    result = treeloop.read_run("run")
    assert (code, err) == (3, "")
    assert f"Diverged at step {len(result.x)}: |x1| passed" in out
    assert (result.summary["cost"], result.summary["containment_violations"]) == (None, 0)
    assert treeloop.simulate("run").summary["cause"] == result.summary["cause"]


def test_the_clock_waits_for_a_first_answer_once_frames_pile_up(blueprint):
    clock = Clock(blueprint("scalar", {"clock.speed": 1e5}))
    for _ in range(200):
        clock.sent(0.0)
    assert clock.deadline_s(10, -1, 0.0) < 0.01 and clock.deadline_s(199, -1, 0.0) == 1.0
    assert clock.deadline_s(199, -1, 1.5) < 0.01, "a controller that stays silent is an outage"
