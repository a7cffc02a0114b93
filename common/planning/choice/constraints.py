"""What a scenario's own keys fix or rule out, before anything is chosen."""

from collections.abc import Iterator

from treeloop.common import limits
from treeloop.common.errors import InputError
from treeloop.common.scenario.schema import ZOOMING_KEYS, Scenario


def quantizer_kind(scenario: Scenario) -> str | None:
    """Return the kind of quantizer that the scenario names or implies, or None if there is none.

    Raises `InputError` if the code or the estimator cannot work with that kind.
    """
    quantizer, controller = scenario.quantizer, scenario.controller
    if scenario.code.traits.sends_floats:
        return None
    zooming_key = next((key for key in ZOOMING_KEYS if getattr(quantizer, key) is not None), None)
    kind = quantizer.kind
    if kind is None and (zooming_key or quantizer.bin_width):
        kind = "zooming" if zooming_key else "modulo"
    if kind == "modulo" and zooming_key:
        raise InputError(
            f"quantizer.{zooming_key}: a modulo quantizer does not zoom. Remove the key"
        )
    if kind == "zooming" and not controller.traits.zooming_filter:
        raise InputError(
            f"quantizer.kind: the {controller.estimator} filter needs the paper's quantizer, "
            '"modulo". For zooming, set controller.estimator to "kalman" or "source-aided"'
        )
    if kind == "zooming" and not scenario.code.traits.has_memory:
        raise InputError(
            "quantizer.kind: zooming needs the tree code, because the scale depends on every "
            f'symbol, and the {scenario.code.kind} baseline loses some for good. Use "modulo"'
        )
    return kind if controller.traits.zooming_filter else "modulo"


def rounded_up(bits: int, unit: int) -> int:
    """Return the least multiple of `unit` that holds so many bits."""
    return -(-bits // unit) * unit


def given_k(scenario: Scenario) -> int | None:
    """Return the k that the scenario gives, by name or through the quantizer's bits."""
    code, bits = scenario.code, scenario.quantizer.bits
    return code.k or (rounded_up(sum(bits), code.unit_bits) if bits else None)


def size_limits(scenario: Scenario) -> Iterator[tuple[str, int, int]]:
    """Yield each thing that limits this scenario's code, with the largest k and n it allows."""
    code, dense, most = scenario.code, limits.MAX_DENSE_CODED_BITS, limits.MAX_CODED_BITS
    if code.traits.least_parity and not code.traits.has_memory:  # decoded by trying every symbol
        yield f"the {code.kind} baseline", limits.MAX_CODEBOOK_BITS, dense
    if code.first_block == "best":
        yield 'first_block = "best"', limits.MAX_CODEBOOK_BITS, dense
    if scenario.channel.flips:
        yield "the BSC decoder", limits.MAX_SEARCH_BITS, dense
    if code.density != 0.5:
        yield "a density other than 0.5", dense, dense
    yield "a code", most, most


def default_estimator(scenario: Scenario, k: int) -> str:
    """Return the estimator to use when the scenario gives all sizes: its own, or the best."""
    listable = k <= limits.MAX_SEARCH_BITS and scenario.code.field == 2
    return scenario.controller.estimator or ("source-aided" if listable else "kalman")
