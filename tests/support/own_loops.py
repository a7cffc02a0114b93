"""Loops as people have them: floats in a packet, their own law, and a plant off its model."""

import numpy as np

import treeloop
from tests.support.own_plants import own_plants

PACKETS = {"kind": "packet", "p": 0.1}
PENDULUM = {  # ẍ = 16 x + u, of which the angle is measured
    "A": [[0, 1], [16, 0]],
    "B": [0, 1],
    "C": [1, 0],
    "continuous": True,
    "dt": 0.05,
    "process_noise": {"kind": "gaussian", "std": [0.001, 0.01]},
    "measurement_noise": {"kind": "gaussian", "std": 0.001},
}
_KNOWN_STATE = {
    "A": 1.2,
    "B": 1,
    "C": 1,
    "process_noise": {"kind": "gaussian", "std": 1},
    "measurement_noise": {"kind": "gaussian", "std": 1e-6},
}
_HELD_PD = {"system": {"num": [160, -120], "den": [1, 0], "continuous": False}, "estimator": "hold"}
_STRAYING = (
    "reactor, 1 state, 10 Hz",
    "levitated ball, 2 states, 1 kHz",
    "servo, 3 states, 500 Hz",
    "3 integrators, 100 Hz",
    "cart and pendulum, 50 Hz",
    "4 masses, 8 states, 100 Hz",
)


def pendulum(keys):
    """The pendulum under LQR, with plain packets on a perfect link, but for these keys."""
    rest = {"code": {"kind": "plain"}, "channel": {"kind": "perfect"}, "controller": {"R": 0.01}}
    return treeloop.load(treeloop.build(plant=PENDULUM, **rest), keys)


def timed_pendulums():
    """Its penalty by the Lyapunov equation of the sampled loop, and the keys for each timing."""
    return {
        "10 ms late": (1.065, {"channel.delay_s": 0.01}),
        "25 ms late": (1.183, {"channel.delay_s": 0.01, "command.delay_s": 0.015}),
        "a wait of 45 ms": (1.388, {"controller.wait_s": 0.045}),
        "50 ms late": (1.450, {"channel.delay_s": 0.05}),
        "every second step": (1.237, {"code.every": 2}),
        "every fifth step": (2.46, {"code.every": 5}),
    }


def plain_loops():
    """Each loop's penalty by the theory of Markov jump linear systems, and its scenario."""

    def lossy(sends, **law):
        code = {"kind": "plain", "sends": sends}
        return treeloop.build(
            plant=PENDULUM, code=code, channel=PACKETS, controller={"R": 0.01, **law}
        )

    def lost_commands(fallback):
        return treeloop.build(
            plant=_KNOWN_STATE,
            code={"kind": "plain"},
            channel={"kind": "perfect"},
            command={"loss": 0.1},
            controller={"gain": 1, "fallback": fallback},
        )

    return {
        "the estimate is sent": (1.053, lossy("estimate")),
        "the measurement is sent": (1.054, lossy("measurement")),
        "the measurement is held": (1.080, lossy("measurement", **_HELD_PD)),
        "a lost command means zero": (1.112, lost_commands("zero")),
        "a lost command means the last input": (1.294, lost_commands("hold")),
    }


def straying_loops():
    """Loops with `integral`, whose true A is 15% larger and whose B is 15% smaller.

    The load is five times the rms input that the noise alone calls for.
    """
    loops = {}
    for name in _STRAYING:
        plant = own_plants()[name]
        exact = treeloop.build(plant=plant, code={"kind": "plain"}, channel={"kind": "perfect"})
        load = 5 * np.sqrt((treeloop.simulate(exact, steps=1000).u ** 2).mean(axis=0))
        actual = {"A": 1.15 * np.array(plant["A"]), "B": 0.85 * np.array(plant["B"]), "load": load}
        loops[name] = treeloop.build(
            plant=plant | {"actual": actual}, controller={"integral": True}
        )
    return loops


def offset_in_errors(scenario, runs, steps):
    """The largest mean of an output over the second half of the runs, in its standard errors."""
    C = np.array(scenario.plant.C)
    means = np.array(
        [
            C @ treeloop.simulate(scenario, steps=steps, seed=seed).x[steps // 2 :].mean(axis=0)
            for seed in range(runs)
        ]
    )
    return np.abs(means.mean(axis=0) / means.std(axis=0, ddof=1)).max() * np.sqrt(runs)
