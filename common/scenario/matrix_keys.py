"""The keys that hold matrices, from each way of writing them to nested tuples."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from treeloop.common.errors import InputError, blaming
from treeloop.common.files.matrices import SMALL, Flat, Rows, as_matrix, neighbours, read_array
from treeloop.common.files.text import excerpt
from treeloop.common.files.workspaces import Workspace
from treeloop.common.limits import MAX_REFERENCE_NUMBERS

PAPER_NAMES = {"F": "A", "G": "B", "H": "C"}
_FILE_NAMES = {"A": ("A", "F"), "B": ("B", "G"), "C": ("C", "H"), "gain": ("K", "gain")}
_log = logging.getLogger("treeloop")


def read_matrices(plant: dict[str, Any], controller: object, folder: Path) -> None:
    """Turn each matrix key into nested tuples, in place. Files are looked for in `folder`."""
    for alias, name in PAPER_NAMES.items():
        if alias in plant and name in plant:
            hint = "; noise enters through plant.noise_matrix" if alias == "G" else ""
            raise InputError(f"plant.{alias}: is another name for plant.{name}. Give one{hint}")
        if alias in plant:
            plant[name] = plant.pop(alias)
    written, table = plant.get("A"), _Table("plant", plant, folder)
    scalar = table.read_system()
    table.read("noise_matrix", "row" if scalar else "column")
    table.read("input_range", "row")
    _take_in_neighbours(plant, *neighbours(written, _FILE_NAMES["A"], folder))
    if plant.get("D") == ((0.0,),):  # of any shape, as in MATLAB
        del plant["D"]
    for key in ("process_noise", "measurement_noise"):
        table.inner(key).read("covariance", "diagonal")
    table.inner("actual").read_system(scalar)
    if isinstance(controller, dict):
        _read_controller(_Table("controller", controller, folder), plant, scalar)


@dataclass(frozen=True)
class _Table:
    """One table of a scenario, whose keys are replaced as they are read."""

    title: str
    keys: dict[str, Any]
    folder: Path

    def inner(self, key: str) -> "_Table":
        """Return the table under this key, as a copy that takes its place. It may be empty."""
        keys = {}
        if isinstance(self.keys.get(key), dict):
            keys = self.keys[key] = dict(self.keys[key])
        return _Table(f"{self.title}.{key}", keys, self.folder)

    def read(self, key: str, flat: Flat, rows: Rows = SMALL) -> None:
        """Read one matrix, if it is given. `flat` says how a flat list is meant."""
        if (value := self.keys.get(key)) is not None:
            with blaming(f"{self.title}.{key}"):
                array = read_array(value, _FILE_NAMES.get(key, (key,)), self.folder, rows)
            self.keys[key] = as_matrix(array, flat)

    def read_system(self, scalar: bool = False) -> bool:
        """Read A, B, C and D. Return whether there is one state: by A, or else as `scalar` says."""
        self.read("A", "row")
        scalar = len(self.keys["A"]) == 1 if self.keys.get("A") else scalar
        self.read("B", "row" if scalar else "column")
        self.read("C", "column" if scalar else "row")
        self.read("D", "row" if len(self.keys.get("C") or ()) <= 1 else "column")
        return scalar


def _state_names(plant: dict[str, Any]) -> tuple[str, ...]:
    """Return the names of the states, from a table that has not been checked yet."""
    given = plant.get("names")
    if isinstance(given, list | tuple) and given:
        return tuple(map(str, given))
    return tuple(f"x{i + 1}" for i in range(len(plant.get("A") or ())))


def _read_controller(table: _Table, plant: dict[str, Any], scalar: bool) -> None:
    table.read("Q", "diagonal")
    table.read("R", "diagonal")
    table.read(
        "reference", "column" if scalar else "row", Rows(MAX_REFERENCE_NUMBERS, _state_names(plant))
    )
    gain = table.keys.get("gain")
    if isinstance(gain, str) and gain.isalpha():
        if gain.lower() != "lqr":
            raise InputError(f'controller.gain: {excerpt(gain)} is neither "lqr" nor a matrix')
        table.keys["gain"] = "lqr"
    else:
        table.read("gain", "column" if scalar else "row")
    inputs, outputs = len((plant.get("B") or ((),))[0]), len(plant.get("C") or ())
    flat: Flat = "row" if inputs == 1 else "column" if outputs == 1 else "diagonal"
    pid, system = table.inner("pid"), table.inner("system")
    for key in ("kp", "ki", "kd"):
        pid.read(key, flat)
    system.read_system()


def _take_in_neighbours(plant: dict[str, Any], file: str, beside: Workspace) -> None:
    """Use the D and the sampling time that a saved model holds, and warn of what is left out."""
    real = {name: array for name, array in beside.items() if array.dtype.kind in "iuf"}
    D, E = real.get("D", real.get("d")), real.get("E", real.get("e"))
    if D is not None and D.any() and "D" not in plant:
        shape = (len(plant.get("C") or ()), len((plant.get("B") or ((),))[0]))
        if np.atleast_2d(D).shape == shape and np.isfinite(D).all():
            plant["D"] = as_matrix(D.reshape(shape).astype(float), "row")
            _log.info("%s: its D is used as plant.D", file)
        else:
            _log.warning("%s: its D does not fit B and C, and is left out", file)
    if E is not None and E.size and not np.array_equal(E, np.eye(len(plant["A"]))):
        _log.warning(
            "%s: its E is left out. If the model is E x' = A x + B u, give E\\A and E\\B as "
            "plant.A and plant.B",
            file,
        )
    for name in ("Ts", "ts", "dt"):
        if name in real and real[name].size == 1:
            return _take_in_sampling_time(plant, f"{file}: its {name}", float(real[name].item()))
    return None


def _take_in_sampling_time(plant: dict[str, Any], whose: str, seconds: float) -> None:
    """Use a saved model's sampling time. MATLAB writes 0 for continuous, and −1 for unknown."""
    key, value = ("continuous", True) if seconds == 0 else ("dt", seconds)
    if seconds >= 0 and key not in plant:
        plant[key] = value
        _log.info("%s = %g is used: plant.%s = %s", whose, seconds, key, str(value).lower())
    elif plant.get(key) != value:
        why = f"plant.{key} is given" if seconds >= 0 else "it is no sampling time"
        _log.warning("%s = %g is left out, since %s", whose, seconds, why)
