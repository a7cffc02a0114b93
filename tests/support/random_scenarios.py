"""Seeded scenarios to hold `design` to simulation.

Half are random matrices, with links, logs, delays, outages, limits, pushes, set points and model
errors. Half are machines, sampled at 1 Hz to 1 kHz, with operating points, laws of their own and
logs with late stretches. All leave `steps` open.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.linalg import block_diag

import treeloop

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


def _machine(rng, dt):
    """A plant that moves by 0.2% to 30% in a step, and a PID that holds it on a wire."""
    speed, kind = 10 ** rng.uniform(-2.7, -0.5) / dt, rng.integers(3)
    fast = min(speed * rng.uniform(1.5, 4), 0.45 / dt)
    plant = {"continuous": True, "dt": dt, "measurement_noise": {"std": 10 ** rng.uniform(-3, -2)}}
    if kind == 0:  # a tank at an operating point
        level = 10 ** rng.uniform(0, 2)
        plant |= {"A": -speed, "B": speed, "C": 1, "process_noise": {"std": 0.01}, "x0": level}
        plant["input_range"] = [level / 2, 2 * level]
        return plant, {"setpoint": level}, {"kp": 2 * fast / speed - 1, "ki": fast**2 / speed}
    stiffness = speed**2 if kind == 1 else 0.0  # a pendulum, or a free mass
    plant |= {"A": [[0, 1], [stiffness, 0]], "B": [0, speed**2], "C": [1, 0]}
    plant["process_noise"] = {"std": [1e-4, 1e-3 * speed]}
    if rng.random() < 0.4:
        plant["state_limit"] = [10 ** rng.uniform(-0.5, 1), 1e6]
    gains = {"kp": stiffness + fast**2, "ki": 0.1 * fast**3, "kd": 1.6 * fast}
    pid = {key: gain / speed**2 for key, gain in gains.items()} | {"filter_s": 0.1 / fast}
    return plant, {"Q": [1, 1 / speed**2]}, pid


def _late_log(rng, dt):
    """A few losses, and a stretch in which every packet is some steps late."""
    count = int(rng.choice([1500, 4000]))
    late, first = rng.uniform(0.05, 0.4, count), rng.integers(count)
    late[first : first + rng.integers(20, 400)] += rng.uniform(1, 8)
    arrived = np.flatnonzero(rng.random(count) > rng.uniform(0, 0.05))
    return "\n".join(["seq,latency_ms", *(f"{i},{1000 * dt * late[i]:.5f}" for i in arrived)])


def _machine_scenario(seed):
    rng = np.random.default_rng([32, seed])
    dt = float(f"{10 ** rng.uniform(-3, 0):.2g}")
    plant, controller, pid = _machine(rng, dt)
    tables = {"channel": _channel(rng), "controller": controller}
    if rng.random() < 0.6:
        controller["pid"] = pid
    if rng.random() < 0.5:
        tables["channel"]["delay_s"] = dt * 10 ** rng.uniform(-1, 1.3)
        tables["channel"]["jitter_s"] = dt * rng.choice([0, 0, 0.5, 3])
    if rng.random() < 0.3:
        tables["command"] = {"loss": rng.uniform(0, 0.15), "delay": int(rng.integers(3))}
    with TemporaryDirectory() as folder:
        if (title := rng.choice(["channel", "command", ""], p=[0.2, 0.15, 0.65])) != "":
            (log := Path(folder, "log.csv")).write_text(_late_log(rng, dt))
            tables[title] = {"file": str(log)} | ({"kind": "trace"} if title == "channel" else {})
        return treeloop.build(plant=plant, seed=seed, **{str(k): v for k, v in tables.items()})


def random_scenario(seed):
    """Raises `InputError` for a draw that is no valid scenario."""
    return _machine_scenario(seed) if seed % 2 else _matrix_scenario(seed)


def _matrix_scenario(seed):
    rng = np.random.default_rng([12, seed])
    plant = _plant(rng)
    scenario = treeloop.build(plant=plant, channel=_channel(rng), seed=seed)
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
