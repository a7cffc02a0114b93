"""Which decoder and which estimator a scenario gets."""

from collections.abc import Mapping
from pkgutil import resolve_name
from weakref import WeakKeyDictionary

from treeloop.common.arrays import Floats
from treeloop.common.planning.blueprint import Blueprint, QuantizerDesign
from treeloop.controller.decoders.block import BlockDecoder
from treeloop.controller.decoders.byte_erasure import ByteErasureDecoder
from treeloop.controller.decoders.decoder import Decoder, Past
from treeloop.controller.decoders.erasure import ErasureDecoder
from treeloop.controller.decoders.idle import IdleDecoder
from treeloop.controller.decoders.plain import PlainDecoder
from treeloop.controller.decoders.search import TreeSearch
from treeloop.controller.estimators.estimator import Estimator
from treeloop.controller.estimators.soft import SoftDecisions
from treeloop.controller.estimators.source_aided import ListOverErasures, ListOverFlips
from treeloop.controller.filters.filter import Belief, Filter
from treeloop.controller.filters.floats import FloatKalman
from treeloop.controller.filters.kalman import Kalman
from treeloop.controller.filters.source_model import SourceModel
from treeloop.controller.filters.zooming import ZoomingKalman
from treeloop.controller.filters.zooming_source import ZoomingSource

_SHARED: WeakKeyDictionary[QuantizerDesign, dict[tuple[type[Filter], bool], Filter]] = (
    WeakKeyDictionary()
)


def filter_for(blueprint: Blueprint) -> Filter:
    """Return the scenario's filter. The runs of a study share it, and so its caches."""
    if blueprint.plain_code:  # not shared, since all sizes of float have the same `quantizer`
        return FloatKalman(blueprint)
    estimator = blueprint.estimator_traits
    name = estimator.zooming_filter if blueprint.tracker else estimator.filter
    kind: type[Filter] = resolve_name(f"treeloop.controller.filters.{name}")
    made = _SHARED.setdefault(blueprint.quantizer, {})
    key = kind, blueprint.code_traits.has_memory
    if key not in made:
        made[key] = kind(blueprint)
    return made[key]


def _source(
    blueprint: Blueprint, inputs: Mapping[int, Floats], anchor: Belief, end: int
) -> SourceModel | None:
    filter_ = filter_for(blueprint)
    if not blueprint.estimator_traits.has_source_prior or not isinstance(filter_, Kalman):
        return None
    if isinstance(filter_, ZoomingKalman):
        return ZoomingSource(filter_, inputs, anchor, end)
    return SourceModel(filter_, inputs, anchor, end)


def build_receiver(
    blueprint: Blueprint, inputs: Mapping[int, Floats], past: Past, anchor: Belief
) -> tuple[Decoder, Estimator]:
    """Return the decoder and the estimator, going on from `past` and the belief after it.

    The caller adds to `inputs` as they come.
    """
    settings, patience = blueprint.scenario.controller, blueprint.patience
    decoder: Decoder
    if blueprint.plain_code:
        decoder = PlainDecoder(blueprint.plain_code, patience, past)
        return decoder, Estimator(filter_for(blueprint), decoder, inputs, anchor)
    source = _source(blueprint, inputs, anchor, past.end)
    code, memory, floor = blueprint.code(), blueprint.max_memory, settings.list_floor
    if byte_code := blueprint.byte_code():
        decoder = ByteErasureDecoder(byte_code, memory, past)
    elif not blueprint.code_traits.has_memory:
        flip_p = blueprint.channel.p if blueprint.flips else None
        decoder = BlockDecoder(code, flip_p, patience, past)
        if source:
            return decoder, SoftDecisions(source, decoder, inputs, anchor)
    elif blueprint.flips:
        effort = (settings.list_size, settings.search_budget, patience)
        decoder = TreeSearch(code, memory, blueprint.channel.p, *effort, source, past, floor)
        if source:
            return decoder, ListOverFlips(source, decoder, inputs, anchor)
    else:
        decoder = ErasureDecoder(code, memory, past)
        if source:
            return decoder, ListOverErasures(source, decoder, inputs, anchor, settings)
    return decoder, Estimator(filter_for(blueprint), decoder, inputs, anchor)


def build_blind_receiver(
    blueprint: Blueprint, inputs: Mapping[int, Floats], since: int, anchor: Belief
) -> tuple[Decoder, Estimator]:
    """Return a pair that only predicts from step `since` on. `anchor` is the belief before it."""
    decoder = IdleDecoder(blueprint.sent_code(), since, blueprint.max_lag)
    return decoder, Estimator(filter_for(blueprint), decoder, inputs, anchor)
