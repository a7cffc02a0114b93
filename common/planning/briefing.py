"""What was assumed and chosen for a scenario, in a few lines, and which settings cost dearly."""

from collections.abc import Iterator

import numpy as np

from treeloop.common.errors import InputError, counted
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice import policy
from treeloop.common.planning.choice.planner import Planner, one_thread
from treeloop.common.planning.delays import delay_figures, delay_rows, delay_warnings
from treeloop.common.planning.loop_in_words import duration, loop_in_words
from treeloop.common.planning.pilot import ModelErrors
from treeloop.common.planning.poles import loop_poles
from treeloop.common.planning.prediction.forecast import Forecast, PlannedScheme
from treeloop.common.planning.run_length import long_run
from treeloop.common.planning.timeout import heartbeat_steps
from treeloop.common.plant.modes import MARGINAL_RADIUS
from treeloop.common.plant.noise import per_component
from treeloop.common.scenario.schema import QuantizerSettings, Scenario
from treeloop.common.scenario.time_keys import with_wait

_SHOWN_POLES = 4  # the fastest-growing ones, and as many as fit on a line


def assumptions(given: Scenario, blueprint: Blueprint) -> list[str]:
    """Return a few lines that say how the plant, the scheme and the delays were taken."""
    scheme = (
        [_floats(blueprint)]
        if blueprint.plain_code
        else [_sensors(blueprint), _code(given, blueprint)]
    )
    lines = [loop_in_words(blueprint.scenario, blueprint.links), _plant(blueprint), *scheme]
    lines += [*_model_error(given, blueprint), *_length(given, blueprint)]
    if delays := delay_figures(blueprint):
        lines.append(" ".join(f"{name}: {text}." for name, text in delay_rows(delays)))
    return lines


def _pole(pole: complex) -> str:
    """Return a pole as text, with enough digits to show on which side of 1 its size lies."""
    from_circle, digits = abs(abs(pole) - 1), 3
    if 1e-9 < from_circle < 0.01:
        digits += min(4, int(-np.log10(from_circle + 1e-9)) - 1)
    real = f"{pole.real if abs(pole.real) > 1e-9 else 0:.{digits}g}"
    return f"{real}±{pole.imag:.2g}i" if pole.imag > 1e-6 else real


def _plant(blueprint: Blueprint) -> str:
    poles = np.linalg.eigvals(blueprint.nominal.A).astype(complex)
    texts = [_pole(p) for p in sorted(poles, key=abs, reverse=True) if p.imag > -1e-6]
    shown = ", ".join(texts if len(texts) <= _SHOWN_POLES else [*texts[:_SHOWN_POLES], "…"])
    unstable = int((np.abs(poles) > MARGINAL_RADIUS).sum()) or "none"
    return f"The plant's poles per step: {shown} ({unstable} unstable)."


def _sensors(blueprint: Blueprint) -> str:
    quantizer = blueprint.scenario.quantizer
    bits = list(zip(blueprint.scenario.plant.outputs, quantizer.bits or (), strict=True))
    sent = ", ".join(f"{output.name} ({count})" for output, count in bits if count)
    dropped = ", ".join(output.name for output, count in bits if not count) or "none"
    return (
        f"Sensors sent, with their bits: {sent}; dropped: {dropped}. Quantizer: {quantizer.kind}."
    )


def _code(given: Scenario, blueprint: Blueprint) -> str:
    code = blueprint.scenario.code
    n = "given" if given.code.n else "derived"
    k = "given" if given.code.k or given.quantizer.bits else "derived"
    field = " over GF(256)" if code.field == 256 else ""
    sizes = f"n = {code.n} ({n}), k = {code.k} ({k})"
    return (
        f"Code: {code.kind}{field}, {sizes}{_spacing(blueprint)}. Estimator: {blueprint.estimator}."
    )


def _spacing(blueprint: Blueprint) -> str:
    return f", once in {blueprint.every} steps" if blueprint.every > 1 else ""


def _floats(blueprint: Blueprint) -> str:
    code = blueprint.scenario.code
    history = f" and the {code.history} before it" if code.history else ""
    float_bytes = (code.float_bits or 0) // 8
    when = ", if it has moved" if code.threshold else ""
    if code.threshold and blueprint.scenario.controller.timeout_s:
        heartbeat = max(1, heartbeat_steps(blueprint.scenario, blueprint.links))
        when += f" or {counted(heartbeat, 'step')} have passed (for controller.timeout_s)"
    return (
        f"Packets: plain, with the {code.sends}{history} in floats of {float_bytes} bytes"
        f"{when}{_spacing(blueprint)}. Estimator: {blueprint.estimator}."
    )


def _length(given: Scenario, blueprint: Blueprint) -> Iterator[str]:
    """Yield a line on the length of a run, if that was derived or falls short of the long run."""
    steps, needed = blueprint.steps, long_run(blueprint.scenario, blueprint.links)
    length = f"A run has {counted(steps, 'step')} ({duration(steps * given.plant.dt)})"
    if 0 < steps < needed:
        why = "the most that is derived" if given.steps is None else "as given"
        yield f"{length}, {why}. The long run takes {needed:,}."
    elif given.steps is None:
        yield f"{length}, derived from the loop and the link."


def _model_error(given: Scenario, blueprint: Blueprint) -> Iterator[str]:
    errors = ModelErrors.of(blueprint.scenario)
    if errors.any and not given.controller.model_error:
        keys = (
            f"controller.{key} = {list(each)}" for key, each in errors._asdict().items() if each
        )
        by_state = "" if given.plant.den else f": {', '.join(keys)}"
        strayed = "In a pilot run the plant strayed from its model."
        yield f"{strayed} The filter allows for that{by_state}."


def _wrong_sign(blueprint: Blueprint) -> Iterator[str]:
    """Yield a warning if a `pid` or a `system` holds the plant only with the other sign."""
    laws, ideal = blueprint.scenario.controller.laws, blueprint.analysis.ideal
    if laws and (blueprint.perfect_radius or 0.0) > MARGINAL_RADIUS:
        turned = loop_poles(blueprint.scenario, ideal, ideal.perfect_gains[-1], sign=-1.0)
        if turned is not None and turned.max() <= MARGINAL_RADIUS:
            yield f"controller.{laws[0]} is unstable. Change its sign: it acts on r − y"


def _coarse_floats(blueprint: Blueprint) -> Iterator[str]:
    """Yield a warning if floats near the start or a set point are coarser than the noise."""
    scenario, model, floats = blueprint.scenario, blueprint.nominal, blueprint.plain_code
    if floats is None:
        return
    wanted = [scenario.controller.setpoint, *(change.setpoint for change in scenario.changes)]
    states = [model.x0, *(per_component(each, model.states) for each in wanted if each)]
    sizes = np.abs(np.array([*states, *(scenario.controller.reference or ())]) @ model.C.T).max(0)
    errors, noise = sizes * floats.precision / 4, np.sqrt(model.sensor_covariance.diagonal())
    if (coarse := (errors > noise) & (noise > 0)).any():
        size = sizes[coarse.argmax()]
        yield (
            f"code.float_bits: near {size:.4g}, floats of {floats.float_bits} bits lie up to "
            f"{size * floats.precision:.2g} apart, which is more than the sensor's noise"
        )


def warnings(given: Scenario, blueprint: Blueprint) -> list[str]:
    """Return a line for each setting that is likely a mistake, or costs far more than it need."""
    found = [*_coarse_floats(blueprint), *delay_warnings(given, blueprint)]
    if blueprint.code_traits.has_memory and blueprint.has_set and not blueprint.model.bounded:
        found.append(
            "Gaussian noise will sooner or later overrun the modulo quantizer, which does not "
            'recover. quantizer.kind = "zooming" does, with a Kalman estimator'
        )
    try:
        with np.errstate(all="ignore"), one_thread(given):
            return [*found, *_wrong_sign(blueprint), *_costly_settings(given, blueprint)]
    except (InputError, np.linalg.LinAlgError):
        return found


def _freed(given: Scenario, n: int) -> Iterator[tuple[list[str], Scenario]]:
    """Yield the scenario with ever more left to the planner, and the keys that this removes."""
    quantizer, controller = given.quantizer, given.controller
    sizes = {"quantizer.bits": quantizer.bits, "quantizer.bin_width": quantizer.bin_width}
    keys = [key for key, value in (sizes | {"code.k": given.code.k}).items() if value is not None]
    block = "random" if given.code.first_block == "random" else "best"
    code = given.code.model_copy(update={"n": n, "k": None, "first_block": block})
    only_kind = QuantizerSettings(kind=quantizer.kind)
    freed = given.model_copy(update={"code": code, "quantizer": only_kind})
    if keys:
        yield keys, freed
    further = ["quantizer.kind"] if quantizer.kind == "modulo" else []
    if not controller.traits.zooming_filter:
        further.append("controller.estimator")
        controller = controller.model_copy(update={"estimator": None})
    freed = freed.model_copy(update={"controller": controller, "quantizer": QuantizerSettings()})
    if further:
        yield keys + further, freed
    if given.code.n:
        code = code.model_copy(update={"n": None, "first_block": "random"})
        yield [*keys, *further, "code.n"], freed.model_copy(update={"code": code})


def _costly_settings(given: Scenario, blueprint: Blueprint) -> list[str]:
    scheme = blueprint.as_planned()
    if scheme is None or given.channel.class_name or blueprint.plain_code:
        return []
    if blueprint.analysis.stands_in:  # its cost is only bounded, and not predicted
        return []
    rank = Forecast(blueprint.scenario).rank(scheme)
    if not rank > policy.WARN_OF_COST:
        return []
    resolved = blueprint.scenario
    measured = with_wait(ModelErrors.of(resolved).given_to(given), resolved.controller.wait_s)
    measured = measured.model_copy(update={"command": resolved.command})
    for keys, freed in _freed(measured, blueprint.n):
        planner = Planner(freed)
        better = planner.choose()
        if rank > policy.WARN_OF_COST * planner.forecast.rank(better):
            return [_advice(keys, rank / planner.forecast.rank(better), better)]
    return []


def _advice(keys: list[str], factor: float, better: PlannedScheme) -> str:
    named = " and ".join([", ".join(keys[:-1]), keys[-1]] if keys[1:] else keys)
    times = f"{factor:.2g}" if factor < 100 else "over 100"
    return (
        f"with {named} as given, the cost is predicted to be {times} times that of the derived "
        f"choice (n = {better.n}, k = {better.k}, {better.estimator})"
    )
