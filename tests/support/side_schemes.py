"""A scenario for each code, law and estimator that the two sides have to run."""

from pathlib import Path

from tests.support.sides import BOTH_WAYS, SidesLoop

LAW = """
class Rule:
    def __init__(self):
        self.before = 0.0

    def update(self, measurement, step):
        u, self.before = -160 * measurement[0] + 120 * self.before, measurement[0]
        return [u]
"""
MILD = BOTH_WAYS | {"channel.p": 0.03, "command.loss": 0.03}
SCHEMES = {
    "uncoded": ("template", {"code.kind": "uncoded"}),
    "repetition": ("template", {"code.kind": "repetition"}),
    "block": ("template", {"code.kind": "block"}),
    "bytes": ("template", {"code.field": 256}),
    "floats with a history": ("template", {"code.kind": "plain", "code.history": 2}),
    "the sensor's estimate": ("template", {"code.kind": "plain", "code.sends": "estimate"}),
    "a threshold": ("template", {"code.kind": "plain", "code.threshold": 0.02}),
    "every third step": ("template", {"code.every": 3}),
    "no ACKs": ("template", {"feedback.period": 0}),
    "hypercuboid": ("three-state", MILD),
    "ellipsoid": ("three-state", MILD | {"controller.estimator": "ellipsoid"}),
    "modulo and Kalman": ("three-state", MILD | {"controller.estimator": "kalman"}),
    "integral action": ("load-step", {}),
    "a PID behind a tree code": ("pid", {"code.kind": "tree", "controller.estimator": "kalman"}),
    "a PID that falls back to zero": ("pid", {"controller.fallback": "zero"}),
    "a transfer function": (
        "pid",
        {
            "controller.pid": None,
            "controller.system": {"num": [160, -120], "den": [1, 0], "continuous": False},
        },
    ),
    "a class": ("pid", {"controller.pid": None, "controller.class": "law.py:Rule"}),
    "a set point": ("demo", {"changes": [{"step": 30, "setpoint": [0.5, 0, 0, 0]}]}),
    "a reference": ("template", {"controller.reference": [[t / 300, 0] for t in range(99)]}),
    "limits and feedthrough": ("template", {"plant.input_limit": 0.7, "plant.D": 0.3}),
    "an input delay": ("template", {"plant.input_delay": 1.4}),
    "a wait": ("template", {"channel.delay_s": 0.01, "command.delay_s": 0.015}),
    "jitter": ("template", {"channel.jitter": 2, "channel.duplicate": 0.2, "command.jitter": 1}),
    "a rest at a new set point": (
        "load-step",
        {
            "controller.fallback": "zero",
            "changes": [{"step": 20, "setpoint": [0.5, 0]}, {"step": 40, "command_outage": 30}],
        },
    ),
    "outages": ("template", {"changes": [{"step": 40, "outage": 9, "command_outage": 12}]}),
}


def loop_of(scheme, **options):
    Path("law.py").write_text(LAW)
    name, keys = SCHEMES[scheme]
    return SidesLoop(name, BOTH_WAYS | keys, **options)
