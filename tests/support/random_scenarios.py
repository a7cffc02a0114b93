"""Seeded scenarios to hold `design` to simulation: plants, links, delays, outages and limits."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

import treeloop
from common.planning.sizing.families import TooFewBits
from treeloop.scoring.summary import summarize
from treeloop.simulation.batch import chunks_of, score_studies
from treeloop.simulation.engine import playable
from treeloop.studies.choice.variants import resolved, variant
from treeloop.studies.design.evaluator import SchemeEvaluator

STEPS = 1000
ENGINE_RUNS = 3  # where the kernel does not apply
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


def random_scenario(seed):
    rng = np.random.default_rng([12, seed])
    scenario = treeloop.build(plant=_plant(rng), channel=_channel(rng), seed=seed, steps=STEPS)
    options = [
        (0.5, {"code.n": int(rng.choice([8, 12, 16, 24, 32, 48]))}),
        (0.15, {"code.k": int(rng.integers(3, 8))}),
        (0.7, {"controller.estimator": str(rng.choice(_ESTIMATORS, p=[0.7, 0.2, 0.1]))}),
        (0.2, {"channel.delay": int(rng.integers(1, 4))}),
        (0.1, {"channel.jitter": int(rng.integers(1, 3))}),
        (0.1, {"plant.input_delay": int(rng.integers(1, 3))}),
        (0.2, {"channel.outages": [[300, int(rng.choice([2, 5, 10, 20, 40, 80]))]]}),
        (0.15, {"command.loss": rng.uniform(0, 0.15)}),
        (0.05, {"command.delay": 1}),
        (0.1, {"channel.header": "lost"}),
        (0.15, {"plant.state_limit": float(10 ** rng.uniform(0.5, 5))}),
        (0.07, {"plant.input_limit": float(10 ** rng.uniform(0, 2))}),
        (0.1, {"feedback.max_memory": int(rng.choice([8, 30, 100]))}),
        (0.07, {"controller.list_size": int(rng.choice([1, 16])), "controller.search_budget": 64}),
    ]  # fmt: skip
    drawn = [keys for chance, keys in options if rng.random() < chance]
    if rng.random() < 0.2:  # around the edge of what any scheme can do
        stay = min(
            0.9, rng.uniform(0.6, 1.5) / max(np.abs(np.linalg.eigvals(scenario.plant.A))) ** 2
        )
        bursts = {"kind": "gilbert-elliott", "p": 0.05, "burst": 1 / (1 - stay)}
        drawn.append({"channel": bursts if rng.random() < 0.5 else {"kind": "packet", "p": stay}})
    return treeloop.load(scenario, {key: value for keys in drawn for key, value in keys.items()})


@dataclass
class Trial:
    seed: int
    verdict: str
    provable: bool = False  # an "impossible" one for which some scheme meets every condition
    diverged: int = 0
    predicted: float | None = None
    simulated: float | None = None

    @property
    def close(self):
        return (
            bool(self.predicted and self.simulated)
            and abs(self.predicted / self.simulated - 1) <= 0.15
        )


def _provable(scenario, n):
    """By the sufficient conditions alone, which know nothing of the necessary ones."""
    ks = [scenario.code.k] if scenario.code.k else range(1, min(n, 16) + 1)
    schemes = (
        variant(scenario, n, k, code=code, estimator=estimator)
        for k in ks
        for code, estimator in (
            ("tree", "kalman"),
            ("tree", "hypercuboid"),
            ("uncoded", "hypercuboid"),
        )
    )
    evaluator = SchemeEvaluator(scenario)
    return any(
        not evaluator.verdict(each).guarantee.doubt for each in map(resolved, schemes) if each
    )


def trial(seed, runs, workers=1):
    """None for a scenario that is refused as bad input. Only `design`'s own row is worked out."""
    try:
        scenario = random_scenario(seed)
        try:
            blueprint = playable(scenario)
            n, option = blueprint.n, SchemeEvaluator(scenario).assess(blueprint).option
        except TooFewBits:
            design = treeloop.design(scenario)
            n, option = design.n, design.chosen
    except treeloop.InputError:
        return None
    if option.verdict != "guaranteed":
        provable = option.verdict == "impossible" and _provable(scenario, n)
        return Trial(seed, option.verdict, provable)
    chunks = chunks_of(blueprint, runs, 1, fast=True)
    if not chunks[0].kernel:
        chunks = chunks_of(blueprint, min(runs, ENGINE_RUNS), 1, fast=False)
    summary = summarize(blueprint, score_studies([chunks], workers)[0])
    penalties = option.predicted_penalty, summary["penalty"]
    return Trial(seed, option.verdict, False, summary["diverged"], *penalties)
