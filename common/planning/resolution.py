"""From a scenario that leaves things open to one that names every value."""

from typing import Any

from common import limits
from common.coding.block_codes import best_rows, repetition_rows
from common.errors import InputError
from common.links.directions import command_direction, mean_loss
from common.links.trace import lateness
from common.planning.checks import check_scenario
from common.planning.choice.planner import Planner, default_estimator, given_k, quantizer_kind
from common.planning.prediction.forecast import Forecast
from common.planning.sizing import candidates as offers
from common.planning.sizing.plant_analysis import analysis_of, paper_sizer
from common.scenario.schema import (
    ZOOMING_KEYS,
    CommandSettings,
    EstimatorName,
    QuantizerSettings,
    Scenario,
)

_DEFAULT_MEMORY_STEPS = 10_000
_LIST_FLOOR = 1e-6
_HOST_LATENESS_S = 0.05  # a command that a busy host holds up this long should still have an input


def completed(scenario: Scenario) -> Scenario:
    """Completing it again changes nothing, and does not consult the planner."""
    changes = scenario.changes
    if scenario.command is None and any(
        change.command_loss is not None or change.command_outage is not None for change in changes
    ):
        scenario = scenario.model_copy(update={"command": CommandSettings()})
    check_scenario(scenario, analysis_of(scenario).model)
    n, k, quantizer, estimator = _scheme(scenario)
    block = first_block(scenario, n, k)
    # A searched block is written out, so that the run repeats whatever the search finds later.
    recorded_block = block if block and scenario.code.kind in ("tree", "block") else "random"
    channel: dict[str, Any] = {}
    if scenario.channel.kind in ("bec", "bsc", "packet"):
        channel["p"] = mean_loss(scenario.channel)
    sections: dict[str, dict[str, Any]] = {
        "code": {"n": n, "k": k, "first_block": recorded_block},
        "channel": channel,
        "feedback": {"max_memory": _max_memory(scenario, n, k)},
        "controller": {
            "estimator": estimator,
            "horizon": _horizon(scenario),
            **_arithmetic(scenario),
        },
    }
    updates = {
        title: getattr(scenario, title).model_copy(update=keys) for title, keys in sections.items()
    }
    return scenario.model_copy(update={**updates, "quantizer": quantizer})


def _arithmetic(scenario: Scenario) -> dict[str, Any]:
    """A list whose size is given is kept full, and a run recorded without these keys repeats."""
    settings, quantizer = scenario.controller, scenario.quantizer
    sized = "list_size" in settings.model_fields_set
    recorded = sized and quantizer.bits and quantizer.bin_width and not quantizer.kind
    derived = {"list_floor": 0.0 if sized else _LIST_FLOOR, "round_inputs": not recorded}
    return derived | settings.model_dump(include={"list_size", *derived}, exclude_none=True)


def _scheme(scenario: Scenario) -> tuple[int, int, QuantizerSettings, EstimatorName]:
    given, n, k, kind = (
        scenario.quantizer,
        scenario.code.n,
        given_k(scenario),
        quantizer_kind(scenario),
    )
    if n and k and kind == "modulo":
        return n, k, _modulo(scenario, k), default_estimator(scenario, k)
    if (
        n
        and k
        and all(getattr(given, key) is not None for key in ("bits", "bin_width", *ZOOMING_KEYS))
    ):
        return n, k, given.model_copy(update={"kind": kind}), default_estimator(scenario, k)
    scheme = Planner(scenario).choose()
    return scheme.n, scheme.k, offers.finished(scheme.offer, given), scheme.estimator


def _modulo(scenario: Scenario, k: int) -> QuantizerSettings:
    given, model = scenario.quantizer, analysis_of(scenario).model
    if given.bits and given.bin_width:
        bits, sent = given.bits, tuple(i for i, count in enumerate(given.bits) if count)
    else:
        sizing = offers.paper_sizing(paper_sizer(model), given.bits, k)
        bits, sent, widths = (
            offers.bits_of(model.outputs, sizing),
            sizing.form.outputs,
            list(sizing.bin_width),
        )
    if given.bin_width:
        widths = offers.given_widths(given, model.outputs, sent).tolist()
    each_width = offers.for_each_output(model.outputs, sent, widths)
    return QuantizerSettings(kind="modulo", bits=bits, bin_width=each_width)


def first_block(scenario: Scenario, n: int, k: int) -> tuple[int, ...] | None:
    code = scenario.code
    if code.kind == "uncoded":
        return (0,) * (n - k)
    if code.kind == "repetition":
        return repetition_rows(n, k)
    if not isinstance(code.first_block, str):
        if len(code.first_block) != n - k or not all(0 <= r < 2**k for r in code.first_block):
            raise InputError(
                f"code.first_block: needs n − k = {n - k} parity rows, each a number below 2^{k}. "
                'Or set it to "best" or "random"'
            )
        return code.first_block
    return best_rows(n, k) if code.kind == "block" or code.first_block == "best" else None


def _max_memory(scenario: Scenario, n: int, k: int) -> int:
    # The generator holds a bit, or else at most a byte, for each pair of source and parity bytes.
    generator_bits = k * max(1, n - k) // (8 if scenario.code.field == 256 else 1)
    fits = min(limits.MAX_GENERATOR_BITS // generator_bits, limits.MAX_HISTORY_BITS // k)
    given = scenario.feedback.max_memory
    if given is not None and given > fits:
        raise InputError(f"feedback.max_memory: a code of this size is limited to {fits} steps")
    return given or min(fits, _DEFAULT_MEMORY_STEPS)


def _horizon(scenario: Scenario) -> int:
    controller, direction = scenario.controller, command_direction(scenario)
    if direction is None:
        if "horizon" in controller.model_fields_set or scenario.clock.mode == "lockstep":
            return controller.horizon
        late_steps = round(_HOST_LATENESS_S * scenario.clock.speed / scenario.plant.dt)
        return max(controller.horizon, min(late_steps, limits.MAX_MERGED_STEPS))
    least, most = lateness(direction)
    if least > limits.MAX_HORIZON_STEPS:
        raise InputError(
            f"command.delay: with the trace's, is over {limits.MAX_HORIZON_STEPS} steps"
        )
    if "horizon" not in controller.model_fields_set:
        return Forecast(scenario).horizon(least, most)
    if controller.horizon < least:
        raise InputError(
            f"controller.horizon: every command is {least} steps late, so {controller.horizon} "
            "predicted inputs never reach the plant. Remove the key to have it derived"
        )
    return controller.horizon
