"""The planner on plants of every kind: what it chooses, what that costs, and how long it takes.

python -m benchmarks.own_plants [defaults] [sweeps] [sensors] [long]
"""

import logging
import math
import sys
import time

import numpy as np

import treeloop
from tests.support.own_plants import own_plants
from treeloop.common.planning.blueprint import resolve
from treeloop.scoring.summarize import summarize
from treeloop.simulation.batch import chunks_of, score_studies
from treeloop.simulation.engine import playable

LINKS = {"BEC(0.3)": {"kind": "bec", "p": 0.3}, "packets 0.1": {"kind": "packet", "p": 0.1}}
STEPS, RUNS = 4000, 12


def study(scenario, steps=STEPS, runs=RUNS):
    blueprint = playable(treeloop.load(scenario, steps=steps))
    return summarize(
        blueprint, score_studies([chunks_of(blueprint, runs, 1, fast=True)])[0]
    ).to_dict()


def defaults():
    """Over the floor is no kinder than over an unquantized Kalman filter, which the floor beats."""
    print("| plant | planning, s | BEC(0.3): n, k | penalty | packets 0.1: n, k | over the floor |")
    for name, plant in own_plants().items():
        started_s = time.process_time()
        resolve(treeloop.build(plant=plant))
        planning_s = time.process_time() - started_s
        bits, packets = (study(treeloop.build(plant=plant, channel=c)) for c in LINKS.values())
        print(
            f"| {name} | {planning_s:.2f} | {bits['n']}, {bits['k']} | {bits['penalty']:.3f} | "
            f"{packets['n']}, {packets['k']} | {packets['penalty'] / packets['floor']:.3f} |",
            flush=True,
        )


def penalty_at(scenario, k, steps, runs):
    try:
        return study(treeloop.load(scenario, {"code.k": k}), steps, runs)["penalty"] or np.inf
    except treeloop.InputError:
        return np.inf


def sweeps():
    """At two thirds of the derived n, so that bits are scarce; three-state at the paper's 15.

    Every k below the link's capacity is tried, or a dozen of them.
    """
    three_state = treeloop.load("three-state").plant.model_dump(exclude_none=True)
    print("| plant | link | n | chosen k | best k | chosen / best |")
    for name, plant in {"three-state": three_state, **own_plants()}.items():
        for link, channel in LINKS.items():
            free = resolve(treeloop.build(plant=plant, channel=channel))
            n = 15 if name == "three-state" else max(6, 2 * free.n // 3)
            scenario = treeloop.build(plant=plant, channel=channel, code={"n": n})
            k, size = resolve(scenario).k, (100, 2000) if name == "three-state" else (2000, 8)
            tried = sorted({k, *range(2, math.ceil(n * (1 - channel["p"])), max(1, n // 12))})
            penalties = {each: penalty_at(scenario, each, *size) for each in tried}
            best = min(penalties, key=penalties.get)
            ratio = penalties[k] / penalties[best]
            print(f"| {name} | {link} | {n} | {k} | {best} | {ratio:.3f} |", flush=True)


def sensors():
    """The cost with the first few of the eight sensors, in one and the same n."""
    plant = own_plants()["the same, 8 sensors, 200 Hz"]
    print("| sensors | bits | weighted cost |")
    for count in range(1, 9):
        noise = {"std": plant["measurement_noise"]["std"][:count]}
        fewer = plant | {"C": plant["C"][:count], "measurement_noise": noise}
        s = study(treeloop.build(plant=fewer, code={"n": 24}))
        print(f"| {count} | {s['bits']} | {s['weighted_cost']:.4g} |", flush=True)


def long():
    print("| Gaussian noise, 2 runs of 500,000 steps | diverged | runaways | escapes | penalty |")
    gaussian = {f"plant.{noise}_noise.kind": "gaussian" for noise in ("process", "measurement")}
    pendulum = treeloop.build(plant=own_plants()["cart and pendulum, 50 Hz"])
    for name in ("cart-stick-best", "three-state-best", pendulum):
        s = study(treeloop.load(name, gaussian), 500_000, 2)
        counts = " | ".join(str(s[key]) for key in ("name", "diverged", "runaways", "escapes"))
        print(f"| {counts} | {s['penalty']:.3f} |")


if __name__ == "__main__":
    logging.getLogger("treeloop").setLevel(logging.ERROR)
    for part in (defaults, sweeps, sensors, long):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
