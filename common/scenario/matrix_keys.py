"""The keys that hold matrices, from each way of writing them to nested tuples."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError, blaming
from common.files.matrices import Flat, as_matrix, neighbours, read_array
from common.files.text import excerpt
from common.files.workspaces import Workspace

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

    def read(title: str, section: dict[str, Any], key: str, flat: Flat) -> None:
        if section.get(key) is not None:
            with blaming(f"{title}.{key}"):
                array = read_array(section[key], _FILE_NAMES.get(key, (key,)), folder)
            section[key] = as_matrix(array, flat)

    written = plant.get("A")
    read("plant", plant, "A", "row")
    scalar = len(plant.get("A") or ()) == 1
    read("plant", plant, "B", "row" if scalar else "column")
    read("plant", plant, "noise_matrix", "row" if scalar else "column")
    read("plant", plant, "C", "column" if scalar else "row")
    read("plant", plant, "D", "row" if len(plant.get("C") or ()) == 1 else "column")
    _take_in_neighbours(plant, *neighbours(written, _FILE_NAMES["A"], folder))
    if plant.get("D") == ((0.0,),):  # of any shape, as in MATLAB
        del plant["D"]
    for key in ("process_noise", "measurement_noise"):
        if isinstance(plant.get(key), dict):
            plant[key] = dict(plant[key])
            read(f"plant.{key}", plant[key], "covariance", "diagonal")
    if isinstance(controller, dict):
        read("controller", controller, "Q", "diagonal")
        read("controller", controller, "R", "diagonal")
        gain = controller.get("gain")
        if isinstance(gain, str) and gain.isalpha():
            if gain.lower() != "lqr":
                raise InputError(f'controller.gain: {excerpt(gain)} is neither "lqr" nor a matrix')
            controller["gain"] = "lqr"
        else:
            read("controller", controller, "gain", "column" if scalar else "row")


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
