"""Which decoder and which estimator a scenario gets."""

from collections.abc import Mapping
from pkgutil import resolve_name
from weakref import WeakKeyDictionary

from treeloop.common.arrays import Floats
from treeloop.common.planning.scheme import QuantizerDesign, Scheme
from treeloop.controller.decoders.block import BlockDecoder
from treeloop.controller.decoders.byte_erasure import ByteErasureDecoder
from treeloop.controller.decoders.decoder import Decoder, Past
from treeloop.controller.decoders.erasure import ErasureDecoder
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


def filter_for(scheme: Scheme) -> Filter:
    """Return the scenario's filter. The runs of a study share it, and so its caches."""
    if scheme.floats:  # not shared, since all sizes of float have the same `quantizer`
        return FloatKalman(scheme)
    estimator = scheme.decoder.estimator
    name = estimator.zooming_filter if scheme.quantizer.tracker else estimator.filter
    kind: type[Filter] = resolve_name(f"treeloop.controller.filters.{name}")
    made = _SHARED.setdefault(scheme.quantizer, {})
    key = kind, scheme.code.has_memory
    if key not in made:
        made[key] = kind(scheme)
    return made[key]


def _source(
    scheme: Scheme, inputs: Mapping[int, Floats], anchor: Belief, end: int
) -> SourceModel | None:
    if not scheme.decoder.estimator.has_source_prior:
        return None
    filter_ = filter_for(scheme)
    assert isinstance(filter_, Kalman)
    if isinstance(filter_, ZoomingKalman):
        return ZoomingSource(filter_, inputs, anchor, end)
    return SourceModel(filter_, inputs, anchor, end)


def build_receiver(
    scheme: Scheme, inputs: Mapping[int, Floats], past: Past, anchor: Belief
) -> tuple[Decoder, Estimator]:
    """Return the decoder and the estimator, going on from `past` and the belief after it.

    The caller adds to `inputs` as they come.
    """
    code, settings = scheme.code, scheme.decoder
    source = _source(scheme, inputs, anchor, past.end)
    decoder: Decoder
    if scheme.floats:
        decoder = PlainDecoder(scheme.floats.code, settings.patience, past)
    elif code.field != 2:
        decoder = ByteErasureDecoder(code.over_bytes(), code.max_memory, past)
    elif not code.has_memory:
        decoder = BlockDecoder(code.binary(), settings.flip_p, settings.patience, past)
        if source:
            return decoder, SoftDecisions(source.kalman, decoder, inputs, anchor)
    elif (flip_p := settings.flip_p) is not None:
        effort = settings.list_size, settings.search_budget, settings.patience
        decoder = TreeSearch(
            code.binary(), code.max_memory, flip_p, *effort, source, past, settings.list_floor
        )
        if source:
            return decoder, ListOverFlips(source, decoder, inputs, anchor)
    else:
        decoder = ErasureDecoder(code.binary(), code.max_memory, past)
        if source:
            return decoder, ListOverErasures(source, decoder, inputs, anchor, settings)
    return decoder, Estimator(filter_for(scheme), decoder, inputs, anchor)
