"""Picking the best of several codes from the ensemble."""

from typing import Any

import numpy as np

from treeloop.common.arrays import spectral_radius
from treeloop.common.errors import InputError, option
from treeloop.common.planning.blueprint import resolve
from treeloop.common.scenario.schema import Scenario
from treeloop.common.streams import derive_seed
from treeloop.scenarios import load
from treeloop.scoring.summarize import finite
from treeloop.simulation.batch import score_studies, study_of, warn_of_the_engine
from treeloop.simulation.engine import playable
from treeloop.theory import anytime_distance

MAX_CODES = 10_000  # a search of more would take hours, and is likelier a slip of the finger
_PROFILE_BITS = 16  # distances need every codeword of this many source bits: 65,536 for each code
_RUNS, _STEPS = 40, 100  # for each code: 4000 steps, which the kernel runs in some 20 ms


def search_codes(
    scenario: Scenario, count: int, by: str, workers: int | None
) -> tuple[Scenario, dict[str, Any]]:
    """Return the scenario with the seed of the best of `count` codes, and what the search found."""
    if not 0 < count <= MAX_CODES or by not in ("distance", "cost"):
        raise InputError(
            f'{option("search")}: takes 1 to {MAX_CODES} codes, by "distance" or by "cost"'
        )
    if not scenario.code.traits.is_random:
        raise InputError(f"{option('search')}: only tree codes are drawn at random")
    blueprint = resolve(scenario, run_classes=False)
    code = blueprint.scheme.code
    seeds = [derive_seed(scenario.seed, "search", i) for i in range(count)]
    delays, packet_bits = _PROFILE_BITS // blueprint.k, blueprint.channel.packet_bits
    if by == "cost":
        # Every code meets the same noise and the same channel, though not that of a later run.
        settings = {"steps": _STEPS, "seed": derive_seed(scenario.seed, "search")}
        trials = [playable(load(scenario, settings | {"code.seed": seed})) for seed in seeds]
        warn_of_the_engine(trials[:1])
        studies = score_studies([study_of(each, 1, _RUNS) for each in trials], workers)
        scores = [float(study["weighted_cost"].mean()) for study in studies]
    elif not delays or blueprint.n > 1024:
        raise InputError(
            f"{option('search')}: distances are limited to k ≤ {_PROFILE_BITS} and n ≤ 1024. "
            f"Use {option('by', repr('cost'))}"
        )
    else:
        # An error at delay d costs about ρ(A)^2d, and the union bound gives its probability.
        harm = max(1.0, spectral_radius(blueprint.packet_model.A)) ** (2 * np.arange(1, delays + 1))
        profiles = (anytime_distance(code.binary(seed), delays, packet_bits) for seed in seeds)
        scores = [float(harm @ profile.union_bound(blueprint.channel)) for profile in profiles]
    best = seeds[int(np.argmin(scores))]
    profile = anytime_distance(code.binary(best), delays, packet_bits) if delays else None
    return load(scenario, {"code.seed": best}), {
        "by": by,
        "codes": count,
        "code_seed": best,
        "score": finite(min(scores)),
        "median_score": finite(sorted(scores)[count // 2]),
        "min_distance": profile and profile.minimum,
    }
