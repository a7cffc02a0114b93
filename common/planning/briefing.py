"""What was assumed and chosen for a scenario, in a few lines, and which settings cost dearly."""

from collections.abc import Iterator

import numpy as np

from common.errors import InputError
from common.planning.blueprint import Blueprint
from common.planning.choice.planner import Planner, one_thread
from common.planning.prediction.forecast import SET_FILTERS, Forecast, Scheme
from common.scenario.schema import QuantizerSettings, Scenario

_SHOWN_POLES = 4
_MUCH_MORE = 1.5


def assumptions(given: Scenario, blueprint: Blueprint) -> list[str]:
    return [_plant(blueprint), _sensors(blueprint), _code(given, blueprint)]


def _pole(pole: complex) -> str:
    digits = (
        3 + min(4, int(-np.log10(abs(abs(pole) - 1) + 1e-9)) - 1)
        if 1e-9 < abs(abs(pole) - 1) < 0.01
        else 3
    )
    real = f"{pole.real if abs(pole.real) > 1e-9 else 0:.{digits}g}"
    return f"{real}±{pole.imag:.2g}i" if pole.imag > 1e-6 else real


def _plant(blueprint: Blueprint) -> str:
    plant, model = blueprint.scenario.plant, blueprint.model
    base = (
        f"continuous, sampled every {plant.dt:g} s"
        if plant.continuous
        else f"discrete, with steps of {plant.dt:g} s"
    )
    poles = sorted(
        (p for p in np.linalg.eigvals(model.A).astype(complex) if p.imag > -1e-6),
        key=abs,
        reverse=True,
    )
    shown = ", ".join(map(_pole, poles[:_SHOWN_POLES])) + ", …" * (len(poles) > _SHOWN_POLES)
    unstable = int((np.abs(np.linalg.eigvals(model.A)) > 1 + 1e-5).sum())
    delay = f"; inputs act {plant.input_delay} steps late" * bool(plant.input_delay)
    return f"Plant: {base}{delay}. Poles per step: {shown} ({unstable or 'none'} unstable)."


def _sensors(blueprint: Blueprint) -> str:
    quantizer = blueprint.scenario.quantizer
    bits = list(enumerate(quantizer.bits or (), 1))
    sent = ", ".join(f"y{i} ({count})" for i, count in bits if count)
    dropped = ", ".join(f"y{i}" for i, count in bits if not count) or "none"
    return (
        f"Sensors sent, with their bits: {sent}; dropped: {dropped}. Quantizer: {quantizer.kind}."
    )


def _code(given: Scenario, blueprint: Blueprint) -> str:
    code = blueprint.scenario.code
    n, k = (
        "given" if each else "derived"
        for each in (given.code.n, given.code.k or given.quantizer.bits)
    )
    field = " over GF(256)" * (code.field == 256)
    sizes = f"n = {code.n} ({n}), k = {code.k} ({k})"
    return f"Code: {code.kind}{field}, {sizes}. Estimator: {blueprint.estimator}."


def warnings(given: Scenario, blueprint: Blueprint) -> list[str]:
    found = []
    if not given.plant.continuous and blueprint.model.A.any() and np.trace(blueprint.model.A) <= 0:
        found.append(
            "plant.A is taken for a discrete model, but its poles look like those of a continuous "
            "one. If it is, set plant.continuous = true"
        )
    if blueprint.is_tree and blueprint.has_set and not blueprint.model.bounded:
        found.append(
            "Gaussian noise will sooner or later overrun the modulo quantizer, which does not "
            'recover. quantizer.kind = "zooming" does, with a Kalman estimator'
        )
    try:
        with np.errstate(all="ignore"), one_thread(given):
            return found + _costly_settings(given, blueprint)
    except (InputError, np.linalg.LinAlgError):
        return found


def _freed(given: Scenario, n: int) -> Iterator[tuple[list[str], Scenario]]:
    """The scenario with ever more left to the planner, and the keys that this removes."""
    keys = [
        f"quantizer.{key}"
        for key in given.quantizer.model_dump(exclude_none=True)
        if key in ("bits", "bin_width")
    ]
    keys += ["code.k"] * bool(given.code.k)
    searched = given.code.first_block != "random"
    code = given.code.model_copy(
        update={"n": n, "k": None, "first_block": "best" if searched else "random"}
    )
    kind = given.quantizer.kind
    freed = given.model_copy(update={"code": code, "quantizer": QuantizerSettings(kind=kind)})
    if keys:
        yield keys, freed
    controller, further = given.controller, ["quantizer.kind"] * (kind == "modulo")
    if controller.estimator in SET_FILTERS:
        further.append("controller.estimator")
        controller = controller.model_copy(update={"estimator": None})
    freed = freed.model_copy(update={"controller": controller, "quantizer": QuantizerSettings()})
    if further:
        yield (keys := keys + further), freed
    if given.code.n:
        code = code.model_copy(update={"n": None, "first_block": "random"})
        yield [*keys, "code.n"], freed.model_copy(update={"code": code})


def _costly_settings(given: Scenario, blueprint: Blueprint) -> list[str]:
    scheme = blueprint.scheme()
    if scheme is None or given.channel.class_name:
        return []
    rank = Forecast(blueprint.scenario).rank(scheme)
    if not rank > _MUCH_MORE:
        return []
    for keys, freed in _freed(
        given.model_copy(update={"command": blueprint.scenario.command}), blueprint.n
    ):
        planner = Planner(freed)
        better = planner.choose()
        if rank > _MUCH_MORE * planner.forecast.rank(better):
            return [_advice(keys, rank / planner.forecast.rank(better), better)]
    return []


def _advice(keys: list[str], factor: float, better: Scheme) -> str:
    named = " and ".join([", ".join(keys[:-1]), keys[-1]] if keys[1:] else keys)
    times = f"{factor:.2g}" if factor < 100 else "over 100"
    return (
        f"with {named} as given, the cost is predicted to be {times} times that of the derived "
        f"choice (n = {better.n}, k = {better.k}, {better.estimator})"
    )
