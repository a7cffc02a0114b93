"""What the tests of delays share: a held PD for the pendulum, and logs of delays."""

from pathlib import Path

import treeloop
from tests.support.own_loops import PENDULUM

DT = PENDULUM["dt"]
PD = {"controller.pid": {"kp": 40, "kd": 5}, "controller.estimator": "hold", "plant.dt": 0.02}


def log_of(delays_s, period_s=DT):
    """The keys that replay these delays, with NaN for a lost packet."""
    rows = (f"{i * period_s:.6f},{i},{1000 * delay:.2f}" for i, delay in enumerate(delays_s))
    Path("delays.csv").write_text("\n".join(["sent_time_s,seq,delay_ms", *rows, ""]))
    return {"channel.kind": "trace", "channel.file": "delays.csv"}


def penalty(scenario, steps=2000, runs=20):
    return treeloop.simulate(scenario, steps=steps, runs=runs, workers=1).summary["penalty"]
