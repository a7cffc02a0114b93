"""What the planner derives, held to a snapshot, so that a change of a value is always a decision.

After such a decision, write the snapshot again. Two workers would overwrite each other:

    TREELOOP_TEST_RECORD=1 make test ALL=1 ARGS="-n 0 tests/common/planning/test_snapshot.py"
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.own_plants import own_plants
from treeloop.common.planning.blueprint import resolve
from treeloop.common.scenario.loading import built_ins

SNAPSHOT = Path(__file__).with_name("snapshot.json")
PLANTS = own_plants()
THREE_STATE = treeloop.load("three-state").to_dict()["plant"]
PENDULUM, SERVO = PLANTS["cart and pendulum, 50 Hz"], PLANTS["servo, 3 states, 500 Hz"]
PACKETS = {"kind": "packet", "p": 0.1}
BURSTS = {"kind": "gilbert-elliott", "p": 0.1, "burst": 3, "packet_bits": 4}
FLIPS = {"kind": "bsc", "p": 0.02}
LOG = treeloop.load("three-state-trace").to_dict()["channel"]
GAUSSIAN = {"process_noise": {"kind": "gaussian", "std": 1e-3}}

CASES = {name: {"plant": plant} for name, plant in PLANTS.items()} | {
    "packets": {"plant": THREE_STATE, "channel": PACKETS},
    "packets, n given": {"plant": THREE_STATE, "channel": PACKETS, "code": {"n": 15}},
    "packets, field 256": {"plant": PENDULUM, "channel": PACKETS, "code": {"field": 256}},
    "bursts": {"plant": PENDULUM, "channel": BURSTS},
    "flips": {"plant": THREE_STATE, "channel": FLIPS},
    "flips, few bits": {"plant": PENDULUM, "channel": FLIPS, "code": {"n": 12}},
    "a log": {"plant": PENDULUM, "channel": LOG},
    "a perfect link": {"plant": SERVO, "channel": {"kind": "perfect"}},
    "delay and jitter": {"plant": PENDULUM, "channel": {"delay": 2, "jitter": 3}},
    "an outage": {"plant": PENDULUM, "channel": {"outages": [[100, 30]]}},
    "a scheduled loss rate": {"plant": THREE_STATE, "changes": [{"step": 50, "p": 0.6}]},
    "lost commands": {"plant": PENDULUM, "channel": PACKETS, "command": {"loss": 0.2, "burst": 2}},
    "gaussian noise": {"plant": PENDULUM | GAUSSIAN},
    "a wide start": {"plant": THREE_STATE | {"x0_bound": 300}},
    "no noise on an integrator": {
        "plant": SERVO | {"process_noise": {"kind": "truncated-gaussian", "std": [0, 0, 0.01]}}
    },
    "few bits": {"plant": THREE_STATE, "code": {"n": 5}},
    "few bits at 500 Hz": {"plant": SERVO, "channel": {"kind": "bec", "p": 0.45}, "code": {"n": 8}},
    "k given": {"plant": PENDULUM, "code": {"k": 7}},
    "bins given": {"plant": PENDULUM, "quantizer": {"kind": "zooming", "bin_width": 0.004}},
    "hypercuboid": {"plant": THREE_STATE, "controller": {"estimator": "hypercuboid"}},
    "ellipsoid": {"plant": PENDULUM, "controller": {"estimator": "ellipsoid"}},
    "uncoded": {"plant": THREE_STATE, "channel": PACKETS, "code": {"kind": "uncoded"}},
    "repetition": {"plant": THREE_STATE, "code": {"kind": "repetition"}},
    "block": {"plant": THREE_STATE, "channel": BURSTS, "code": {"kind": "block", "n": 16}},
}


def derived(scenario):
    """Every key that resolving the scenario fills in or changes."""
    given, resolved = scenario.to_dict(), resolve(scenario).scenario.to_dict()
    return {
        f"{section}.{key}": value
        for section, table in resolved.items()
        if isinstance(table, dict)
        for key, value in table.items()
        if given[section].get(key) != value
    }


def record(name, choices):
    """One line for each case, so that a diff shows which have changed."""
    cases = json.loads(SNAPSHOT.read_text()) | {name: choices}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in cases.items())
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n")


@pytest.mark.parametrize("name", [*built_ins(), *CASES])
def test_the_planner_derives_what_the_snapshot_holds(name):
    choices = derived(treeloop.build(**CASES[name]) if name in CASES else treeloop.load(name))
    if "TREELOOP_TEST_RECORD" in os.environ:
        record(name, choices)
    expected = json.loads(SNAPSHOT.read_text())[name]
    # The paper's bins have eight digits, and the last may differ with the machine's BLAS.
    key = "quantizer.bin_width"
    np.testing.assert_allclose(choices.pop(key, 0), expected.pop(key, 0), rtol=1e-6)
    assert choices == expected
