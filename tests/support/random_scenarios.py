"""Seeded scenarios to hold `design` to simulation.

They draw plants, links, logs, delays, outages, limits, pushes, set points and model errors.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.linalg import block_diag

import treeloop

STEPS = 1000
_ESTIMATORS = ["kalman", "hypercuboid", "ellipsoid"]


def _plant(rng):
    blocks = []
    for place in range(rng.integers(1, 4)):
        size = (
            rng.choice([0.9, 1.0, 1.02, 1.1, 1.3, 1.6, 2.0]) if not place else rng.uniform(0, 1.1)
        )
        angle = rng.uniform(0.2, 2.5)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        blocks.append(size * [np.eye(1), np.eye(1), -np.eye(1), turn][rng.integers(4)])
    A = block_diag(*blocks)
    states, basis = len(A), np.linalg.qr(rng.normal(size=A.shape))[0]
    kind = str(rng.choice(["truncated-gaussian", "uniform", "gaussian"], p=[0.55, 0.35, 0.1]))
    return {
        "A": basis @ A @ basis.T,
        "B": rng.normal(size=(states, rng.integers(1, min(states, 2) + 1))),
        "C": rng.normal(size=(rng.integers(1, min(states, 2) + 1), states)),
        "process_noise": {"kind": kind, "std": 0.1},
        "measurement_noise": {"kind": kind, "std": rng.choice([0.01, 0.1, 0.3])},
    }


def _channel(rng):
    packets = {"packet_bits": 4} if rng.random() < 0.5 else {}
    return [
        {"kind": "bec", "p": rng.uniform(0, 0.5)},
        {"kind": "bec", "p": rng.uniform(0.3, 0.95)},
        {"kind": "bsc", "p": rng.uniform(0, 0.04)},
        {"kind": "packet", "p": rng.uniform(0, 0.15), **packets},
        {"kind": "packet", "p": rng.uniform(0, 0.6), **packets},
        {
            "kind": "gilbert-elliott",
            "p": rng.uniform(0, 0.2),
            "burst": rng.uniform(1, 4),
            **packets,
        },
        {"kind": "perfect"},
    ][rng.choice(7, p=[0.25, 0.1, 0.1, 0.2, 0.1, 0.2, 0.05])]


def _log(rng):
    """Losses in bursts, as the text of a file."""
    flags, loss, burst = [], rng.uniform(0.01, 0.15), rng.uniform(1, 3)
    for _ in range(int(rng.choice([600, 1500, 2500]) * loss / burst)):
        flags += [0] * rng.geometric(loss / burst) + [1] * rng.geometric(1 / burst)
    return "\n".join(["lost", *map(str, flags), "0"])


def _repeated_outages(rng):
    length = int(rng.integers(1, 6))
    period, count = length + int(rng.integers(1, 3 * length + 2)), int(rng.choice([3, 10, 60]))
    return [[100 + i * period, length] for i in range(count)]


def _changes(rng, A, B):
    """Pushes of 3 to 3000 times the noise, and a set point at which some input holds the plant."""
    changes = []
    for step in rng.integers(20, 800, rng.choice([0, 1, 3], p=[0.7, 0.2, 0.1])):
        push = 10 ** rng.uniform(-0.5, 2.5) * rng.normal(size=len(A))
        changes.append({"step": int(step), "push": push.tolist()})
    if rng.random() < 0.15:
        equilibrium = np.linalg.svd(np.hstack([A - np.eye(len(A)), B]))[2][-1, : len(A)]
        setpoint = 10 ** rng.uniform(0, 2) * equilibrium
        changes.append({"step": int(rng.integers(20, 800)), "setpoint": setpoint.tolist()})
    return changes


def _model_error(rng, A, B):
    actual = [
        {"A": A * rng.uniform(0.97, 1.03), "B": B * rng.uniform(0.9, 1.1)},
        {"load": rng.uniform(-1, 1)},
        {"sensor_bias": rng.uniform(-0.3, 0.3)},
    ][rng.integers(3)]
    return {"plant.actual": actual, "controller.integral": bool(rng.random() < 0.3) or None}


def random_scenario(seed):
    """Raises `InputError` for a draw that is no valid scenario."""
    rng = np.random.default_rng([12, seed])
    plant = _plant(rng)
    scenario = treeloop.build(plant=plant, channel=_channel(rng), seed=seed, steps=STEPS)
    A, B = plant["A"], plant["B"]
    options = [
        (0.5, {"code.n": int(rng.choice([8, 12, 16, 24, 32, 48]))}),
        (0.15, {"code.k": int(rng.integers(3, 8))}),
        (0.5, {"controller.estimator": str(rng.choice(_ESTIMATORS, p=[0.6, 0.3, 0.1]))}),
        (0.2, {"channel.delay": int(rng.integers(1, 4))}),
        (0.1, {"channel.jitter": int(rng.integers(1, 3))}),
        (0.1, {"plant.input_delay": int(rng.integers(1, 3))}),
        (0.15, {"channel.outages": [[300, int(rng.choice([2, 5, 10, 20, 40, 80]))]]}),
        (0.15, {"channel.outages": _repeated_outages(rng)}),
        (0.15, {"command.loss": rng.uniform(0, 0.15)}),
        (0.05, {"command.delay": 1}),
        (0.05, {"command.jitter": int(rng.integers(1, 4))}),
        (0.1, {"command.loss": rng.uniform(0, 0.3), "controller.horizon": int(rng.integers(1, 4))}),
        (0.1, {"channel.header": "lost"}),
        (0.15, {"plant.state_limit": float(10 ** rng.uniform(0.5, 5))}),
        (0.07, {"plant.input_limit": float(10 ** rng.uniform(0, 2))}),
        (0.1, {"feedback.max_memory": int(rng.choice([8, 30, 100]))}),
        (0.05, {"controller.list_size": int(rng.choice([1, 16])), "controller.list_floor": 1e-6}),
        (0.15, _model_error(rng, A, B)),
        (1.0, {"changes": _changes(rng, A, B)}),
    ]  # fmt: skip
    keys = {
        key: value
        for chance, each in options
        if rng.random() < chance
        for key, value in each.items()
    }
    with TemporaryDirectory() as folder:
        if rng.random() < 0.15:
            (log := Path(folder, "log.csv")).write_text(_log(rng))
            keys["channel"] = {"kind": "trace", "file": str(log)}
        elif rng.random() < 0.15:  # around the edge of what any scheme can do
            stay = min(0.9, rng.uniform(0.6, 1.5) / max(np.abs(np.linalg.eigvals(A))) ** 2)
            bursts = {"kind": "gilbert-elliott", "p": 0.05, "burst": 1 / (1 - stay)}
            keys["channel"] = bursts if rng.random() < 0.5 else {"kind": "packet", "p": stay}
        return treeloop.load(scenario, keys)
