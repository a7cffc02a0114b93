"""The keys that hold matrices, from each way of writing them to nested tuples."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from treeloop.common.errors import InputError, blaming
from treeloop.common.files.matrices import Flat, Neighbours, as_matrix, neighbours, read_array
from treeloop.common.files.paths import read_path
from treeloop.common.files.text import excerpt
from treeloop.common.limits import MAX_REFERENCE_NUMBERS, MAX_STATES
from treeloop.common.scenario.saved_models import check_true_plant, take_in_law, take_in_plant

PAPER_NAMES = {"F": "A", "G": "B", "H": "C"}
_FILE_NAMES = {"A": ("A", "F"), "B": ("B", "G"), "C": ("C", "H"), "gain": ("K", "gain")}


def read_matrices(plant: dict[str, Any], controller: object, folder: Path) -> None:
    """Turn each matrix key into nested tuples, in place. Files are looked for in `folder`."""
    for alias, name in PAPER_NAMES.items():
        if alias in plant and name in plant:
            hint = "; noise enters through plant.noise_matrix" if alias == "G" else ""
            raise InputError(f"plant.{alias}: is another name for plant.{name}. Give one{hint}")
        if alias in plant:
            plant[name] = plant.pop(alias)
    table = _Table("plant", plant, folder)
    beside = table.neighbours()
    scalar = table.read_system(scalar="den" in plant)
    table.read("noise_matrix", "row" if scalar else "column")
    table.read("input_range", "row")
    take_in_plant(plant, beside)
    if plant.get("D") == ((0.0,),):  # of any shape, as in MATLAB
        del plant["D"]
    for key in ("process_noise", "measurement_noise"):
        noise = table.inner(key)
        noise.read("covariance", "diagonal")
        noise.read("intensity", "diagonal")
    actual = table.inner("actual")
    beside = actual.neighbours()
    actual.read_system(scalar)
    check_true_plant(plant, beside)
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

    def read(self, key: str, flat: Flat, most_rows: int = MAX_STATES) -> None:
        """Read one matrix, if it is given. `flat` says how a flat list is meant."""
        if (value := self.keys.get(key)) is not None:
            with blaming(f"{self.title}.{key}"):
                array = read_array(value, _FILE_NAMES.get(key, (key,)), self.folder, most_rows)
            self.keys[key] = as_matrix(array, flat)

    def neighbours(self) -> Neighbours:
        """Return what is saved beside A, which must not have been read yet."""
        with blaming(f"{self.title}.A"):
            return neighbours(self.keys.get("A"), _FILE_NAMES["A"], self.folder)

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
    given, is_fraction = plant.get("names"), "den" in plant
    if is_fraction:
        given = given or plant.get("output_names") or "y1"
    if given:
        return tuple(map(str, given if isinstance(given, list | tuple) else [given]))
    return tuple(f"x{i + 1}" for i in range(len(plant.get("A") or ())))


def _read_controller(table: _Table, plant: dict[str, Any], scalar: bool) -> None:
    table.read("Q", "diagonal")
    table.read("R", "diagonal")
    with blaming("controller.reference"):
        path = read_path(
            table.keys.get("reference"), table.folder, _state_names(plant), plant.get("dt")
        )
    if path is not None:
        table.keys["reference"] = path
    table.read("reference", "column" if scalar else "row", MAX_REFERENCE_NUMBERS)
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
    beside = system.neighbours()
    system.read_system()
    take_in_law(system.keys, beside)
