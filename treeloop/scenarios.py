"""Getting a scenario in Python: by name, from a file, from arrays, or from a system object."""

import math
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from treeloop.common.defaults import DEFAULT_SCENARIO
from treeloop.common.errors import InputError
from treeloop.common.files.text import excerpt
from treeloop.common.scenario import loading
from treeloop.common.scenario.schema import Scenario
from treeloop.common.scenario.validation import plain
from treeloop.records.folder import is_recorded, write_whole

Source = str | Path | Scenario
Overrides = Mapping[str, Any] | None
_SAME_TIME = 1e-6  # two sampling times that are so near differ only by rounding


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
            `lti`. A transfer function with one input and output becomes `num` and `den`.
        dt: the sampling time in seconds, for a continuous system or one that states none.
        controller: such a system from r − y to u, as the law. Or the keys of `[controller]`, among
            which `system` may be one. One with `dt=None` takes the plant's timebase.
        tables: further sections and keys, of the plant too, as in `build`.

    >>> from scipy.signal import lti
    >>> lead = lti([200, 600], [1, 20])
    >>> scenario = from_system(lti([1], [1, 0, -9.81]), dt=0.01, controller=lead)
    >>> scenario.plant.den, scenario.plant.continuous, scenario.controller.system.den
    ((1.0, 0.0, -9.81), True, (1.0, 20.0))
    """
    keys = dict(controller) if isinstance(controller, Mapping) else {"system": controller}
    law = None if isinstance(keys.get("system"), Mapping) else keys.get("system")
    plant = _system_keys(system, "from_system") | plain(tables.get("plant") or {})
    continuous = plant["continuous"] = _plants_timebase(system, plant.get("continuous"))
    seconds = _one_sampling_time(_sampling_time(system), plain(dt), plant.get("dt"))
    if seconds is None and continuous:
        raise InputError("from_system: a continuous system needs a sampling time dt")
    if seconds is None:
        seconds = _sampling_time(law)
    if seconds is not None:
        plant["dt"] = seconds
    if law is not None:
        keys["system"] = _law_keys(law, seconds, continuous)
    return build(**{**tables, "plant": plant, "controller": keys})


def _is_continuous(system: Any) -> bool | None:
    """Return whether a system is continuous, or None for python-control's unspecified timebase."""
    if hasattr(system, "isctime") and system.dt is None:
        return None
    return not getattr(system, "dt", None)  # SciPy's continuous systems have None


def _plants_timebase(system: Any, key: Any) -> Any:
    """Return whether the plant is continuous: by the system, or else by the key of that name."""
    stated = _is_continuous(system)
    if key is None and stated is None:
        raise InputError(
            "from_system: the system has dt=None, so it may be continuous or discrete. Give it "
            'dt=0 or its sampling time, or pass plant={"continuous": True} or False'
        )
    if None not in (key, stated) and key != stated and hasattr(system, "dt"):
        raise InputError(f"plant.continuous: contradicts the system, whose dt is {system.dt}")
    return stated if key is None else key


def _one_sampling_time(own: float | None, argument: Any, key: Any) -> Any:
    """Return the sampling time that the system, `dt` or `plant.dt` gives. They must agree."""
    named = {"the system's dt": own, "dt": argument, "plant.dt": key}
    given = [(name, seconds) for name, seconds in named.items() if seconds is not None]
    for name, seconds in given:
        first_name, first = given[0]
        if not isinstance(seconds, Real):
            raise InputError(f"from_system: {name} should be a number, got {excerpt(seconds)}")
        if not math.isclose(seconds, first, rel_tol=_SAME_TIME):
            raise InputError(f"from_system: {first_name} is {first}, so {name} cannot be {seconds}")
    return given[0][1] if given else None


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
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"{key}: has no state-space form: {error}") from None
    if not all(hasattr(system, name) for name in "ABCD"):
        raise InputError(f"{key}: expected a state-space system, got {type(system).__name__}")
    return system


def _law_keys(law: Any, dt: float | None, plant_is_continuous: bool) -> dict[str, Any]:
    """Return the keys of `controller.system` for a python-control or SciPy system.

    A law with no timebase takes the plant's, as in python-control.
    """
    seconds = _sampling_time(law)
    if seconds and dt and not math.isclose(seconds, dt, rel_tol=_SAME_TIME):
        raise InputError(
            f"controller.system: is sampled every {seconds:g} s, and the plant every {dt:g} s"
        )
    stated = _is_continuous(law)
    continuous = plant_is_continuous if stated is None else stated
    return {"continuous": continuous} | _system_keys(law, "controller.system")


def _system_keys(system: Any, key: str) -> dict[str, Any]:
    """Return a system's `num` and `den`, or else its matrices."""
    if fraction := _fraction(system):
        return {"num": fraction[0], "den": fraction[1]}
    system = _state_space(system, key)
    names = "ABC" if np.size(system.A) else "D"
    return {name: getattr(system, name) for name in (names + "D" if np.any(system.D) else names)}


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
