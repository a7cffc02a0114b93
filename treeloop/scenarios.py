"""Getting a scenario in Python: by name, from a file, from arrays, or from a system object."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError
from common.scenario import loading
from common.scenario.schema import Scenario
from treeloop.records.folder import is_recorded, write_whole

Source = str | Path | Scenario
Overrides = Mapping[str, Any] | None


def load(
    source: Source = loading.DEFAULT_SCENARIO,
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


def from_system(system: Any, dt: float | None = None, **tables: Any) -> Scenario:
    """Return a scenario whose plant is a python-control or SciPy system.

    Args:
        system: a python-control state-space system, or SciPy's `dlti` or `lti`.
        dt: the sampling time in seconds, for a continuous system or one that states none.
        tables: further sections and keys, of the plant too, as in `build`.

    >>> from scipy.signal import lti
    >>> plant = from_system(lti([1], [1, 0, -9.81]), dt=0.05, channel={"p": 0.2}).plant
    >>> len(plant.A), plant.continuous
    (2, True)
    """
    if hasattr(system, "to_ss"):
        system = system.to_ss()
    if not all(hasattr(system, name) for name in "ABCD"):
        raise InputError(f"from_system: expected a state-space system, got {type(system).__name__}")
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
    return build(**{**tables, "plant": {**plant, **tables.get("plant", {})}})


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
