"""What a .mat or .npz file holds beside a model's A. All that belongs to it is used or refused."""

import logging
import math
from typing import Any

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.files.matrices import Neighbours, as_matrix
from treeloop.common.files.text import excerpt

Keys = dict[str, Any]  # a table whose matrices are read, and whose other keys are not yet checked

_DELAYS = ("inputdelay", "outputdelay", "iodelay")
_log = logging.getLogger("treeloop")


def take_in_plant(plant: Keys, beside: Neighbours) -> None:
    """Add the saved D, sampling time and delays to `[plant]`."""
    _take_in_model("plant", plant, beside)
    seconds = _sampling_time(beside)
    if seconds and seconds > 0 and not (plant.get("continuous") and "dt" in plant):
        _use("plant", plant, "dt", seconds, beside)
    steps = _delay_steps(plant, beside)
    if steps and "input_delay_s" in plant and isinstance(plant.get("dt"), int | float):
        _use("plant", plant, "input_delay_s", steps * plant["dt"], beside)
    elif steps:
        _use("plant", plant, "input_delay", steps, beside)


def check_true_plant(plant: Keys, beside: Neighbours) -> None:
    """Refuse a saved `plant.actual` that differs from the model in more than A, B and C."""
    _check_its_form("plant.actual", plant, beside)
    steps, dt = _delay_steps(plant, beside), plant.get("dt")
    if steps and isinstance(dt, int | float) and plant.get("input_delay_s") == round(steps * dt, 9):
        return
    if steps and steps != plant.get("input_delay"):
        raise InputError(
            f"plant.actual.A: {beside.file} has a delay of {steps:g} steps, and the true plant can "
            f"only have the model's. Set plant.input_delay = {steps:g}"
        )


def take_in_law(system: Keys, beside: Neighbours) -> None:
    """Add the saved D and time base to `controller.system`."""
    _take_in_model("controller.system", system, beside)
    if _delay(beside):
        raise InputError(
            f"controller.system.A: {beside.file} has a delay, which a law cannot have here. Save "
            "it without, and add the delay to plant.input_delay"
        )


def _take_in_model(title: str, keys: Keys, beside: Neighbours) -> None:
    _check_its_form(title, keys, beside)
    D, shape = beside.arrays.get("d"), (len(keys.get("C") or ()), len((keys.get("B") or [()])[0]))
    # One of another size cannot be this model's.
    if D is not None and D.any() and np.atleast_2d(D).shape == shape and "D" not in keys:
        keys["D"] = as_matrix(D.reshape(shape), "row")
        _log.info("%s: its D is used as %s.D", beside.file, title)
    # MATLAB writes 0 for continuous. Outside a struct, another Ts may lie beside either kind.
    seconds = _sampling_time(beside)
    if seconds == 0 or (seconds is not None and beside.in_a_struct):
        _use(title, keys, "continuous", seconds == 0, beside)


def _check_its_form(title: str, keys: Keys, beside: Neighbours) -> None:
    """Refuse a model whose matrices do not mean here what they meant where they were saved."""
    if beside.time_unit.lower() not in ("seconds", "sec", "s"):
        raise InputError(
            f"{title}.A: {beside.file} counts time in {excerpt(beside.time_unit)}. Save the model "
            "in seconds, as from MATLAB's chgTimeUnit"
        )
    E, identity = beside.arrays.get("e"), np.eye(len(keys.get("A") or ()))
    if E is not None and E.size == identity.size and (E.ravel() != identity.ravel()).any():
        raise InputError(
            f"{title}.A: {beside.file} has an E. If the model is E x' = A x + B u, give E\\A and "
            "E\\B as A and B. If it is not, save the model without that E"
        )


def _sampling_time(beside: Neighbours) -> float | None:
    times = (beside.arrays[name] for name in ("ts", "dt") if name in beside.arrays)
    return next((float(each.item()) for each in times if each.size == 1), None)


def _delay(beside: Neighbours) -> float:
    """Return the delay from an input to an output. A loop cannot tell at which end it lies."""
    total = 0.0
    for name in (*_DELAYS, "internaldelay"):
        delays = beside.arrays.get(name, np.zeros(0))
        if not delays.any():
            continue
        if name not in _DELAYS or np.ptp(delays) != 0:
            raise InputError(
                f"plant.input_delay: is one delay for all inputs and outputs, and {beside.file} "
                f"has an {name.removesuffix('delay')} delay that is not. Make the delays states, "
                "as by MATLAB's c2d and absorbDelay"
            )
        total += float(delays.max())
    return total


def _delay_steps(plant: Keys, beside: Neighbours) -> float:
    """Return that delay in steps. MATLAB counts a continuous model's in seconds."""
    delay, dt = _delay(beside), plant.get("dt")
    if not plant.get("continuous"):
        return delay
    if isinstance(dt, int | float) and dt > 0:
        return round(delay / dt, 9)
    return 0.0  # the scenario is refused for its dt


def _use(title: str, keys: Keys, key: str, value: float, beside: Neighbours) -> None:
    """Set a key to what the file says. Raises `InputError` if the scenario says otherwise."""
    given, said = keys.get(key), f"{title}.{key} = {str(value).lower()}"
    if given is None:
        keys[key] = value
        _log.info("%s: it gives %s", beside.file, said)
    elif isinstance(given, int | float) and not math.isclose(given, value, rel_tol=1e-6):
        raise InputError(
            f"{title}.{key}: contradicts {beside.file}, which gives {said}. Remove the key, or "
            "save the matrices alone"
        )
