"""Twenty loops that hold, and a margin applied to one as a user would: by the scenario's keys."""

import math

import numpy as np

import treeloop

ROBOT = {
    **{"A": [[0, 1], [25, 0]], "B": [0, 1], "C": [1, 0], "continuous": True, "dt": 0.02},
    **{"names": ["angle", "rate"], "units": ["rad", "rad/s"]},
    "process_noise": {"std": [0.0002, 0.004]},
    "measurement_noise": {"std": 0.001},
}
ROBOT_PID = {"pid": {"kp": 120, "ki": 60, "kd": 16, "filter_s": 0.01}, "Q": [10, 1], "R": 0.01}
LIMITED = ROBOT | {"input_limit": 5, "state_limit": [0.5, 100]}
VESSEL = {
    **{"num": [2], "den": [0.12, 0.95, 1], "continuous": True, "dt": 0.02, "input_delay_s": 0.13},
    **{"names": ["pressure"], "units": ["bar"], "input_range": [0, 2.2]},
    "process_noise": {"intensity": 1e-5},
    "measurement_noise": {"std": 0.01},
}
VESSEL_PI = {"pid": {"kp": 0.6, "ti": 0.8}}
STEP = [{"step": 50, "setpoint": 1.5}]
SERVO = {
    **{"num": [1000], "den": [1, 1, 0], "continuous": True, "dt": 0.004},
    "process_noise": {"intensity": 1e-4},
    "measurement_noise": {"std": 0.01},
}
SERVO_PD = {"pid": {"kp": 1.0, "kd": 0.04, "filter_s": 0.002}}
NOISY = {"process_noise": {"std": 0.1}, "measurement_noise": {"std": 0.1}}
SCALAR = {"A": 1.2, "B": 1, "C": 1, "continuous": False, "dt": 0.1, "state_limit": 10, **NOISY}
TANK = {
    **{"A": -0.02, "B": 0.05, "C": 1, "continuous": True, "dt": 1.0, "names": ["level"]},
    "process_noise": {"intensity": 1e-4},
    "measurement_noise": {"std": 0.01},
}
PERFECT, FLOATS = {"kind": "perfect"}, {"kind": "plain"}


def lossy(p, **more):
    return {"kind": "gilbert-elliott" if "burst" in more else "packet", "p": p, **more}


def log(dt):
    """3% of the packets lost, a fade of eight, and delays of up to 0.6 steps."""
    rng = np.random.default_rng(35)
    lost = rng.random(1500) < 0.03
    lost[700:708] = True
    return treeloop.trace(lost=lost, delay_s=dt * rng.uniform(0.2, 0.6, len(lost)))


def _vessel(channel, **require):
    tables = {"plant": VESSEL, "controller": VESSEL_PI, "changes": STEP, "steps": 1050}
    return tables | {"channel": channel, "require": [{"signal": "pressure", **require}]}


def _robot(channel, plant=LIMITED, **controller):
    return {"plant": plant, "controller": ROBOT_PID | controller, "channel": channel}


LOOPS = {
    "robot without limits": _robot(PERFECT, ROBOT),
    "robot": _robot(lossy(0.05)),
    "robot in bursts": _robot(lossy(0.05, burst=1.5)),
    "robot with a filter, on a log": _robot(log(0.02), estimator="kalman"),
    "robot, both ways": _robot(lossy(0.05), fallback="zero") | {"command": {"loss": 0.05}},
    "robot within 0.05 rad": _robot(lossy(0.02, jitter_s=0.008))
    | {"require": [{"signal": "angle", "range": [-0.05, 0.05]}]},
    "robot under the LQR": {
        **{"plant": LIMITED, "controller": {"Q": [10, 1], "R": 0.01}, "code": FLOATS},
        **{"channel": lossy(0.1), "command": {"loss": 0.1}},
    },
    "robot with a tree code": {
        **{"plant": LIMITED, "controller": {"Q": [10, 1], "R": 0.01, "estimator": "kalman"}},
        **{"channel": {"kind": "bec", "p": 0.2}, "code": {"n": 16}},
    },
    "vessel below 1.9 bar": _vessel(lossy(0.1), range=[-math.inf, 1.9]),
    "vessel's overshoot": _vessel(lossy(0.05, delay_s=0.03), overshoot=0.2, chance=0.05),
    "vessel's settling": _vessel(lossy(0.1, burst=2), settling_s=3.5, chance=0.1),
    "vessel on a log": _vessel(log(0.02), overshoot=0.25) | {"command": log(0.02)},
    "servo": {"plant": SERVO, "controller": SERVO_PD, "channel": PERFECT},
    "servo's rms": {
        **{"plant": SERVO, "controller": SERVO_PD, "channel": lossy(0.05, jitter_s=0.002)},
        "require": [{"signal": "y1", "rms": 0.06}],
    },
    "servo's effort": {
        **{"plant": SERVO, "controller": SERVO_PD, "channel": lossy(0.02)},
        **{"command": {"loss": 0.02}, "require": [{"signal": "u1", "range": [-0.8, 0.8]}]},
    },
    "scalar, floats": {"plant": SCALAR, "code": FLOATS, "channel": lossy(0.1)},
    "scalar, tree code": {"plant": SCALAR, "code": {"n": 12}, "channel": {"kind": "bec", "p": 0.2}},
    "scalar, off its model": {
        **{"plant": SCALAR | {"actual": {"B": 0.9}}, "code": FLOATS, "channel": lossy(0.05)},
        "command": {"loss": 0.05, "burst": 1.2},
    },
    "tank under a load": {
        **{"plant": TANK, "controller": {"pid": {"kp": 3, "ti": 20}}, "channel": lossy(0.1)},
        "changes": [{"step": 100, "load": 1}],
        "require": [{"signal": "level", "range": [-0.6, 0.6]}],
    },
    "tank, every third step": {
        **{"plant": TANK | {"state_limit": 1}, "controller": {"pid": {"kp": 3, "ti": 20}}},
        **{"channel": lossy(0.05), "code": {"every": 3}},
    },
}


def worsened(scenario, key, value, outage_from_s):
    """The scenario with one margin's quantity at this value, and with its scheme as it was."""
    planned, dt = treeloop.simulate(scenario).scenario, scenario.plant.dt
    keys = {"code": planned.code.model_dump(), "controller.estimator": planned.controller.estimator}
    if key != "dt":
        keys |= {"quantizer": planned.quantizer.model_dump()}
        keys |= {"controller.horizon": planned.controller.horizon}
    links = {"channel": scenario.channel, "command": scenario.command}
    for title, link in links.items():
        if link:
            keys |= _keys_of_a_link(title, link, key, value, dt, outage_from_s)
    if key == "dt":
        ratio = dt / value
        changes = scenario.to_dict()["changes"]
        keys |= {"plant.dt": value, "steps": scenario.steps and math.ceil(scenario.steps * ratio)}
        keys["changes"] = [each | {"step": math.ceil(each["step"] * ratio)} for each in changes]
    return treeloop.load(scenario, keys)


def _keys_of_a_link(title, link, key, value, dt, outage_from_s):
    if key == "delay_s" and title == "channel":
        return {"channel.delay_s": (link.delay_s or 0) + value}
    if key == "outage_s":
        return {f"{title}.outages": [[round(outage_from_s / dt), round(value / dt)]]}
    if key == "burst":
        kind = {"channel.kind": "gilbert-elliott"} if title == "channel" else {}
        return kind | {f"{title}.burst": max(value, link.burst or 1)}
    if key != "loss":
        return {}
    if link.losses:
        return {f"{title}.added_loss": value}
    keys = {"channel.p" if title == "channel" else "command.loss": value}
    if link.burst:
        keys[f"{title}.burst"] = max(link.burst, 1.001 * value / (1 - value))
    return keys | ({"channel.kind": "packet"} if getattr(link, "kind", "") == "perfect" else {})
