"""The sizes of plain packets, which follow from their keys. Nothing is left to choose."""

from treeloop.common import limits
from treeloop.common.coding.floats import PlainCode
from treeloop.common.errors import InputError, counted
from treeloop.common.planning.sizing.families import TooFewBits
from treeloop.common.plant.model import LinearModel
from treeloop.common.scenario.schema import FLOAT_KEYS, CodeSettings, Scenario


def plain_code(code: CodeSettings, model: LinearModel) -> PlainCode:
    """Return the packets that these keys describe. `model` is the filter's."""
    count = model.states if code.sends == "estimate" else model.outputs
    return PlainCode(count, code.float_bits or 32, code.history or 0)


def check_plain(scenario: Scenario, model: LinearModel) -> None:
    """Raise `InputError` for keys that plain packets have no use for, or that only they have."""
    code = scenario.code
    if not code.traits.sends_floats:
        for key in (key for key in FLOAT_KEYS if getattr(code, key) is not None):
            raise InputError(f'code.{key}: is for code.kind = "plain". Set that, or remove the key')
        return
    unused = [f"code.{key}" for key in ("field", "density", "first_block") if _is_given(code, key)]
    unused += [f"quantizer.{key}" for key, value in scenario.quantizer if value is not None]
    for key in (key for key in unused if key != "quantizer.pretended_noise"):
        raise InputError(f"{key}: plain packets have no quantizer and no code. Remove the key")
    if not scenario.controller.traits.takes_floats:
        raise InputError(
            f"controller.estimator: {scenario.controller.estimator} works on a quantizer's bins, "
            'and plain packets have none. Use "kalman" or "hold"'
        )
    if code.sends == "estimate" and code.history:
        raise InputError(
            "code.history: the sensor's estimate holds all earlier measurements already. Remove "
            'the key, or set code.sends = "measurement"'
        )
    _check_sizes(scenario, plain_code(code, model))


def _is_given(code: CodeSettings, key: str) -> bool:
    return bool(getattr(code, key) != CodeSettings.model_fields[key].default)


def _check_sizes(scenario: Scenario, packets: PlainCode) -> None:
    """Refuse packets that do not fit. A given n is the room that the link has for them."""
    code, memory = scenario.code, scenario.feedback.max_memory
    floats = counted(packets.count * (1 + packets.history), "float")
    size = f"a packet of {floats} with {packets.float_bits} bits has {packets.n}"
    if packets.n > limits.MAX_CODED_BITS:
        raise InputError(f"code.history: {size}, and the limit is {limits.MAX_CODED_BITS}")
    if packets.n > (code.n or packets.n):
        raise TooFewBits(
            f"code.n: {code.n} bits are too few, since {size}. Remove the key, or lower "
            "code.float_bits or code.history"
        )
    if code.k not in (None, packets.k):
        raise InputError(f"code.k: follows from the floats, and is {packets.k}. Remove the key")
    if memory is not None and memory <= packets.history + 1:
        raise InputError("feedback.max_memory: is too short for code.history. Remove the key")
