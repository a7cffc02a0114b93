"""Getting a scenario in Python: by name, from a file, from arrays, or from a system object."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from treeloop.common.defaults import DEFAULT_SCENARIO
from treeloop.common.errors import InputError
from treeloop.common.scenario import loading
from treeloop.common.scenario.schema import PlantSettings, Scenario
from treeloop.records.folder import is_recorded, write_whole

Source = str | Path | Scenario
Overrides = Mapping[str, Any] | None


def load(
    source: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    steps: int | None = None,
    seed: int | None = None,
) -> Scenario:
    """Return a scenario, checked key by key. Raises `InputError` for the first mistake in it.

    Args:
        source: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        overrides: values by dotted key. None removes a key, which is then derived.
        steps, seed: short for overriding these two keys.

    >>> load("three-state", {"channel.p": 0.4}).channel.p
    0.4
    """
    if not isinstance(source, str | Path | Scenario):
        raise InputError("expected a name, a path or a Scenario. For a system, use from_system")
    return loading.load(source, loading.merged(overrides, steps, seed))


def build(**tables: Any) -> Scenario:
    """Return a scenario made from Python values.

    Args:
        tables: the sections and keys of a scenario file. Matrices may be NumPy arrays.

    >>> build(plant={"A": 2, "B": 1, "C": 1}, channel={"kind": "bsc", "p": 0.01}).plant.A
    ((2.0,),)
    """
    return loading.from_tables(tables, Path())


def from_system(
    system: Any, dt: float | None = None, *, controller: Any = None, **tables: Any
) -> Scenario:
    """Return a scenario whose plant is a python-control or SciPy system.

    Args:
        system: a python-control state-space system or transfer function, or SciPy's `dlti` or
            `lti`.
        dt: the sampling time in seconds, for a continuous system or one that states none.
        controller: such a system from r − y to u, as the law. Or the keys of `[controller]`, among
            which `system` may be one.
        tables: further sections and keys, of the plant too, as in `build`.

    >>> from scipy.signal import lti
    >>> lead = lti([200, 600], [1, 20])
    >>> scenario = from_system(lti([1], [1, 0, -9.81]), dt=0.01, controller=lead)
    >>> len(scenario.plant.A), scenario.plant.continuous, scenario.controller.system.den
    (2, True, (1.0, 20.0))
    """
    system = _state_space(system, "from_system")
    own = getattr(system, "dt", None)
    plant: dict[str, Any] = {"A": system.A, "B": system.B, "C": system.C, "continuous": not own}
    if np.any(system.D):
        plant["D"] = system.D
    if own and own is not True:
        if dt is not None and dt != own:
            raise InputError(f"from_system: the system is sampled at {own}, so dt cannot be {dt}")
        dt = own
    if dt is not None:
        plant["dt"] = dt
    elif not own and "dt" not in tables.get("plant", {}):
        raise InputError("from_system: a continuous system needs a sampling time dt")
    plant |= tables.get("plant", {})
    keys = dict(controller) if isinstance(controller, Mapping) else {"system": controller}
    if not isinstance(keys.get("system"), Mapping | None):
        plant.setdefault(
            "dt", _sampling_time(keys["system"]) or PlantSettings.model_fields["dt"].default
        )
        keys["system"] = _law_keys(keys["system"], plant["dt"])
    return build(**{**tables, "plant": plant, "controller": keys})


def _sampling_time(system: Any) -> float | None:
    """Return the seconds per step that a discrete system states, or None."""
    seconds = getattr(system, "dt", None)
    return None if seconds is True or not seconds else float(seconds)


def _fraction(system: Any) -> tuple[Any, Any] | None:
    """Return the numerator and denominator of a transfer function with one input and output."""
    if hasattr(system, "to_tf") and hasattr(system, "gain"):  # SciPy's zeros and poles
        system = system.to_tf()
    if (
        not hasattr(system, "den")
        or getattr(system, "ninputs", 1) * getattr(system, "noutputs", 1) > 1
    ):
        return None
    num, den = np.atleast_1d(np.squeeze(system.num)), np.atleast_1d(np.squeeze(system.den))
    return (num, den) if num.ndim == 1 else None


def _state_space(system: Any, key: str) -> Any:
    """Return a system as one with the matrices A, B, C and D."""
    try:
        system = system.to_ss() if hasattr(system, "to_ss") else system
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"{key}: has no state-space form: {error}") from None
    if not all(hasattr(system, name) for name in "ABCD"):
        raise InputError(f"{key}: expected a state-space system, got {type(system).__name__}")
    return system


def _law_keys(law: Any, dt: float) -> dict[str, Any]:
    """Return the keys of `controller.system` for a python-control or SciPy system."""
    if (seconds := _sampling_time(law)) and not math.isclose(seconds, dt):
        raise InputError(
            f"controller.system: is sampled every {seconds:g} s, and the plant every {dt:g} s"
        )
    keys = {"continuous": not getattr(law, "dt", None)}
    if fraction := _fraction(law):
        return keys | {"num": fraction[0], "den": fraction[1]}
    law = _state_space(law, "controller.system")
    return keys | {name: getattr(law, name) for name in ("ABCD" if np.size(law.A) else "D")}


def save(scenario: Source, path: str | Path) -> None:
    """Write a scenario as TOML, over any file that is there, unless a run or a study wrote it.

    Args:
        scenario: a `Scenario`, or whatever else `load` takes.
        path: the file to write.

    >>> save(load("scalar", seed=7), "mine.toml")
    >>> load("mine.toml").seed
    7
    """
    file = Path(path)
    if file.is_dir():
        raise InputError(f"path: {file} is a folder. Name a file, as in {file / 'mine.toml'}")
    if is_recorded(file):
        raise InputError(f"path: {file} belongs to a recorded run, and is kept. Use another name")
    write_whole(file, loading.to_toml(load(scenario)))
