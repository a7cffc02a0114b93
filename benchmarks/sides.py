"""The two sides of a real link: their cost against `simulate`, their bytes, and their speed.

python -m benchmarks.sides [costs] [speed]
"""

import sys
from statistics import median
from time import perf_counter

import numpy as np

import treeloop
from tests.support.sides import BOTH_WAYS, WITH_PACKET_LOSSES, SidesLoop, paired_costs

STEPS, ROUNDS = 2000, 7


def costs():
    print("| scenario | n | sides' cost over simulate's | frame bytes | command bytes |")
    cases = [(name, {}) for name in WITH_PACKET_LOSSES] + [
        ("template", BOTH_WAYS),
        ("demo", BOTH_WAYS),
    ]
    for name, keys in cases:
        own, simulated = paired_costs(name, keys, runs=20, steps=500).mean(axis=0)
        loop = SidesLoop(name, keys).run(STEPS)
        frame, command = loop.mean_bytes()
        label = f"{name}, 10% lost both ways" if keys else name
        ratio, n = own / simulated, loop.blueprint.n
        print(f"| {label} | {n} | {ratio:.3f} | {frame:.1f} | {command:.1f} |", flush=True)


def step_times_s(scenario):
    """Return the seconds that each side takes for a step, in a closed loop."""
    loop, spent = SidesLoop(scenario), np.zeros(2)
    plant_side, controller_side = loop.plant_side, loop.controller_side
    for _ in range(STEPS):
        y = loop.sense()
        began = perf_counter()
        frame = plant_side.measure(y)
        measured = perf_counter()
        arrived = loop.up.step(frame)
        heard = perf_counter()
        for each in arrived:
            controller_side.receive(each)
        command = controller_side.command()
        decided = perf_counter()
        arrived = loop.down.step(command)
        told = perf_counter()
        for each in arrived:
            plant_side.receive(each)
        u = plant_side.actuate()
        spent += measured - began + perf_counter() - told, decided - heard
        loop.drive(u)
    return spent / STEPS


def speed():
    print("| scenario | engine, µs | PlantSide | share | ControllerSide |")
    for name, keys in (("template", BOTH_WAYS), ("demo", BOTH_WAYS), ("two-way", {}), ("pid", {})):
        scenario, rounds = treeloop.PlantSide(name, keys).scenario, []
        for _ in range(ROUNDS):
            engine_s = 1 / treeloop.simulate(scenario, steps=STEPS).summary["steps_per_second"]
            plant_s, controller_s = step_times_s(scenario)
            rounds.append((1e6 * engine_s, 1e6 * plant_s, plant_s / engine_s, 1e6 * controller_s))
        engine, plant, share, controller = map(median, zip(*rounds, strict=True))
        print(
            f"| {name} | {engine:.0f} | {plant:.0f} | {share:.2f} | {controller:.0f} |", flush=True
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("costs", "speed"):
        {"costs": costs, "speed": speed}[part]()
