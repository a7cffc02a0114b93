"""What the exported C does on an emulated chip, for the tests and for the benchmark."""

from statistics import median
from typing import NamedTuple

import treeloop
from tests.support.firmware.builds import flash_and_ram, on_a_chip
from tests.support.firmware.c_side import CSide, Twins
from tests.support.sides import SidesLoop, with_seeded_sessions


class Footprint(NamedTuple):
    flash_bytes: int
    ram_bytes: int  # with the stack, and the buffers of a frame and a command
    usual_instructions: int  # of a step once the gains have settled
    most_instructions: int


def footprint(scenario, folder, cpu, steps=600):
    """Run the chip in step with a Python side, through a restart of the controller."""
    folder = treeloop.export(scenario, out=folder)
    with CSide(on_a_chip(folder, cpu)) as chip, with_seeded_sessions(0):
        loop = SidesLoop(scenario)
        loop.plant_side = Twins(loop.scenario, chip, random=1, checks_packets=False)
        loop.run(60).controller_side = treeloop.ControllerSide(loop.scenario)
        loop.run(steps - 60)
        counts = [chip.instructions[step] for step in range(steps)]
        _, stack_bytes = chip.state_and_stack_bytes()
    flash_bytes, ram_bytes = flash_and_ram(folder, cpu)
    return Footprint(flash_bytes, ram_bytes + stack_bytes, median(counts[-101:]), max(counts))


def paired_costs(scenario, folder, seeds, steps):
    """For each seed: the cost with the chip alone as the plant's side, and that of `simulate`."""
    scenario = treeloop.PlantSide(scenario).scenario
    scenario = treeloop.load(scenario, {"code.seed": scenario.seed})  # as a chip's code is fixed
    with CSide(on_a_chip(treeloop.export(scenario, out=folder))) as chip:
        for seed in seeds:
            loop = SidesLoop(scenario, seed=seed)
            loop.plant_side = chip
            chip.restart(seed)
            yield loop.run(steps).costs().mean(), loop.simulated().summary["weighted_cost"]
