"""Which decoder and which estimator a scenario gets."""

from collections.abc import Mapping
from functools import lru_cache

from common.arrays import Floats
from common.planning.blueprint import Blueprint
from controller.decoders.block import BlockDecoder
from controller.decoders.decoder import Decoder, Past
from controller.decoders.erasure import ErasureDecoder
from controller.decoders.search import TreeSearch
from controller.estimators.replay import Replay
from controller.estimators.soft import SoftDecisions
from controller.estimators.source_aided import ListOverErasures, ListOverFlips
from controller.filters.ellipsoid import Ellipsoid
from controller.filters.hypercuboid import Belief, Hypercuboid
from controller.filters.kalman import Kalman
from controller.filters.source_model import SourceModel

FILTERS: dict[str, type[Hypercuboid]] = {
    "hypercuboid": Hypercuboid,
    "ellipsoid": Ellipsoid,
    "kalman": Kalman,
    "source-aided": Kalman,
}


@lru_cache(maxsize=4)
def _filters_of(*same_for: object) -> list[Hypercuboid]:
    return []


def filter_for(blueprint: Blueprint) -> Hypercuboid:
    """Filters hold only caches, so the runs of a study share one."""
    made = _filters_of(blueprint.box, blueprint.lattice, blueprint.estimator, blueprint.is_tree)
    if not made:
        made.append(FILTERS[blueprint.estimator](blueprint))
    return made[0]


def build_receiver(
    blueprint: Blueprint, inputs: Mapping[int, Floats], past: Past, anchor: Belief
) -> tuple[Decoder, Replay]:
    """`anchor` is the belief after `past`; `inputs` is filled in by the caller as they come."""
    settings, code, filter_ = blueprint.scenario.controller, blueprint.code(), filter_for(blueprint)
    patience = blueprint.scenario.channel.longest_delay
    source = None
    if blueprint.estimator == "source-aided" and isinstance(filter_, Kalman):
        source = SourceModel(filter_, inputs, anchor, past.end)
    decoder: Decoder
    if not blueprint.is_tree:
        decoder = BlockDecoder(
            code, blueprint.channel.p if blueprint.flips else None, patience, past
        )
        if source:
            return decoder, SoftDecisions(source, decoder, inputs, anchor)
    elif blueprint.flips:
        effort = (settings.list_size, settings.search_budget, patience)
        decoder = TreeSearch(code, blueprint.max_memory, blueprint.channel.p, *effort, source, past)
        if source:
            return decoder, ListOverFlips(source, decoder, inputs, anchor)
    else:
        decoder = ErasureDecoder(code, blueprint.max_memory, past)
        if source:
            return decoder, ListOverErasures(source, decoder, inputs, anchor, settings.list_size)
    return decoder, Replay(filter_, decoder, inputs, anchor)
