"""The schemes that are worth a simulation: what the planner chose, and its nearest rivals.

Each rival stands for one way in which the planner's model can be wrong.
"""

from collections.abc import Iterable, Iterator

from treeloop.common import limits
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.prediction.news_ages import most_bits
from treeloop.common.scenario.schema import CodeSettings, Scenario
from treeloop.studies.choice.variants import resolved, variant

_FLOAT_BITS = (32, 16)  # that plain packets are tried with: 64 would gain nothing


def distinct(blueprints: Iterable[Blueprint | None]) -> list[Blueprint]:
    """Return the schemes that can run, each once."""
    found: dict[object, Blueprint] = {}
    for each in filter(None, blueprints):
        scenario = each.scenario
        found.setdefault((scenario.code, scenario.quantizer, each.estimator), each)
    return list(found.values())


def with_rivals(given: Scenario, planned: Blueprint, thorough: bool = False) -> list[Blueprint]:
    """Return the planned scheme, and then others with the same code, estimator and n.

    Only a `thorough` list has those that seldom gain more than a few percent.
    """
    if planned.plain_code:
        return [planned]
    if planned.code_traits.has_memory:
        rivals = [*_other_ks(given, planned, thorough)]
    else:
        rivals = [*_other_bits(planned, thorough)]
    if thorough:
        rivals += _other_widths(planned)
    runnable = filter(None, map(resolved, rivals))
    quick = (each for each in runnable if each.k <= planned.k or keeps_up(each))
    return distinct([planned, *quick])


def keeps_up(blueprint: Blueprint) -> bool:
    """Return whether the decoder's backlog stays short. Longer ones are slow, even to simulate."""
    has_backlog = blueprint.code_traits.has_memory
    return not has_backlog or blueprint.k <= most_bits(blueprint.forward.worst())


def with_more_bits(given: Scenario, planned: Blueprint) -> Blueprint | None:
    """Return the planner's tree code for a much larger n, in case it has been too sparing."""
    return resolved(variant(given, policy.MORE_BITS_FACTOR * planned.n, code="tree"))


def plain_packets(given: Scenario, n: int | None, estimator: str | None) -> list[Blueprint]:
    """Return the plain packets that are worth trying within n bits, the most promising first.

    The sensor's estimate makes up for every lost packet, so in wide floats it needs no rival. A law
    on measurements must get the measurements themselves.
    """
    scenario = variant(given, n, code="plain", estimator=estimator)
    if given.code.traits.sends_floats:
        return distinct([resolved(scenario)])
    on_measurements = scenario.controller.laws or scenario.controller.traits.holds
    found = []
    for sends in ("measurement",) if on_measurements else ("estimate", "measurement"):
        codes = (_floats(scenario.code, sends, bits) for bits in _FLOAT_BITS)
        fitting = (resolved(scenario.model_copy(update={"code": code})) for code in codes)
        if packets := next(filter(None, fitting), None):
            found.append(packets)
            if packets.scenario.code.float_bits == _FLOAT_BITS[0]:
                break
    return found


def _floats(code: CodeSettings, sends: str, bits: int) -> CodeSettings:
    return code.model_copy(update={"sends": sends, "float_bits": bits})


def _other_ks(given: Scenario, planned: Blueprint, thorough: bool) -> Iterator[Scenario]:
    """Yield a tree code with more protection, and one with finer bins."""
    unit, k, kind = planned.scenario.code.unit_bits, planned.k, planned.scenario.quantizer.kind
    step = unit * max(1, round(policy.RIVAL_K_SHARE * k / unit))
    ks = sorted({k - step, k + step, *((k - unit, k + unit) if thorough else ())})
    sizes: list[tuple[str | None, int]] = [(kind, each) for each in ks]
    is_small = planned.model.states <= policy.SMALL_PLANT_STATES
    if thorough and is_small and planned.estimator_traits.zooming_filter:
        other = "modulo" if planned.tracker else "zooming"
        sizes += [(other, each) for each in (k - step, k, k + step)]
    for quantizer, other_k in sizes:
        if 0 < other_k < planned.n:
            keys = {"code": "tree", "estimator": planned.estimator, "quantizer": quantizer}
            yield variant(given, planned.n, other_k, **keys)


def _other_bits(planned: Blueprint, thorough: bool) -> Iterator[Scenario]:
    """Yield a baseline with more or fewer bits for each sensor: on its span, or on its bins."""
    scenario, quantizer = planned.scenario, planned.scenario.quantizer
    sensors = len(planned.quantizer.sent)
    spare = (planned.n - planned.code_traits.least_parity - planned.k) // sensors
    changes = [(min(spare, policy.RIVAL_RANGE_BITS), 0)] if spare else []
    if thorough:  # a span twice as wide, and then the same span in coarser or finer bins
        changes += [(1, 0), (-1, -1), (1, 1), (2, 2)]
    for more, finer in changes:
        bits = tuple(count and count + more for count in quantizer.bits or ())
        all_sent = sum(map(bool, bits)) == sensors
        if all_sent and more <= spare and max(bits) <= limits.MAX_BITS_PER_OUTPUT:
            widths = tuple(width / 2**finer for width in quantizer.bin_width or ())
            code = scenario.code.model_copy(update={"k": sum(bits), "first_block": "random"})
            resized = quantizer.model_copy(update={"bits": bits, "bin_width": widths})
            yield scenario.model_copy(update={"code": code, "quantizer": resized})


def _other_widths(planned: Blueprint) -> Iterator[Scenario]:
    """Yield the scheme with other bin widths, if it has a source prior to make use of them."""
    quantizer = planned.scenario.quantizer
    if not planned.estimator_traits.has_source_prior or quantizer.kind != "modulo":
        return
    for factor in policy.TREE_WIDTHS if planned.code_traits.has_memory else policy.BASELINE_WIDTHS:
        widths = tuple(float(f"{factor * width:.8g}") for width in quantizer.bin_width or ())
        wider = quantizer.model_copy(update={"bin_width": widths})
        yield planned.scenario.model_copy(update={"quantizer": wider})
