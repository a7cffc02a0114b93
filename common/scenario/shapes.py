"""Whether a scenario's matrices and vectors fit each other."""

import numpy as np

from common.errors import InputError
from common.files.matrices import Matrix
from common.limits import MAX_OUTPUTS
from common.scenario.schema import NoiseSettings, PlantSettings, Scenario


def check_count(key: str, values: tuple[object, ...] | None, count: int, each: str) -> None:
    """Raise `InputError` unless there is one value for all components, or one for each."""
    if values is not None and len(values) not in (1, count):
        raise InputError(f"{key}: has {len(values)} entries. Give one, or {count}: one per {each}")


def check_shapes(scenario: Scenario) -> None:
    """Raise `InputError`, naming the key, if a matrix or a vector has the wrong size."""
    plant, controller = scenario.plant, scenario.controller
    _check_matrices(plant)
    states, inputs, outputs = len(plant.A), len(plant.B[0]), len(plant.C)
    sources = len(plant.noise_matrix[0]) if plant.noise_matrix else states
    _check_noise("plant.process_noise", plant.process_noise, sources, "noise input")
    _check_noise("plant.measurement_noise", plant.measurement_noise, outputs, "output")
    for key in ("x0", "x0_bound", "state_limit"):
        check_count(f"plant.{key}", getattr(plant, key), states, "state")
    check_count("plant.input_limit", plant.input_limit, inputs, "input")
    check_count("quantizer.bin_width", scenario.quantizer.bin_width, outputs, "output")
    check_count("quantizer.pretended_noise", scenario.quantizer.pretended_noise, states, "state")
    check_count("controller.setpoint", controller.setpoint, states, "state")
    for change in scenario.changes:
        check_count("changes.setpoint", change.setpoint, states, "state")
        check_count("changes.push", change.push, states, "state")
    for key, size in (("Q", states), ("R", inputs)):
        if not _is_square(getattr(controller, key), size):
            raise InputError(f"controller.{key}: must be {size}×{size}, a diagonal or one number")
    if controller.gain != "lqr" and np.shape(controller.gain) != (inputs, states):
        if not np.any(plant.B):
            raise InputError("plant.B: is all zeros, so the plant cannot be controlled by any gain")
        raise InputError(
            f"controller.gain: is {_shape(controller.gain)}. It must be {inputs}×{states}: "
            "a row per input and a column per state"
        )


def _shape(matrix: Matrix) -> str:
    return f"{len(matrix)}×{len(matrix[0])}"


def _is_square(matrix: Matrix | None, size: int) -> bool:
    return matrix is None or np.shape(matrix) in ((1, 1), (size, size))


def _check_matrices(plant: PlantSettings) -> None:
    """Refuse plant matrices, labels and state numbers that do not fit A."""
    m = len(plant.A)
    if len(plant.A[0]) != m:
        raise InputError(f"plant.A: is {_shape(plant.A)}. It must be square, with a row per state")
    for key, matrix in (("B", plant.B), ("noise_matrix", plant.noise_matrix)):
        if matrix and len(matrix) != m:
            raise InputError(f"plant.{key}: is {_shape(matrix)}. It needs {m} rows, as A has")
    if len(plant.C[0]) != m:
        raise InputError(f"plant.C: is {_shape(plant.C)}. It needs {m} columns, as A has")
    if len(plant.C) > MAX_OUTPUTS:
        raise InputError(f"plant.C: has {len(plant.C)} outputs. The limit is {MAX_OUTPUTS}")
    if plant.D and np.shape(plant.D) != (len(plant.C), len(plant.B[0])):
        raise InputError(
            f"plant.D: is {_shape(plant.D)}. It must be {len(plant.C)}×{len(plant.B[0])}: "
            "a row per output and a column per input"
        )
    for key, labels in (("names", plant.names), ("units", plant.units)):
        if labels is not None and len(labels) != m:
            raise InputError(f"plant.{key}: has {len(labels)} entries. Give {m}: one per state")
    for key in ("stick_angle", "cart_velocity"):
        if (getattr(plant, key) or 0) > m:
            raise InputError(f"plant.{key}: must be the number of a state, from 1 to {m}")


def _check_noise(key: str, noise: NoiseSettings, count: int, each: str) -> None:
    """Refuse noise keys that contradict each other, and a covariance that is none."""
    check_count(f"{key}.std", noise.std, count, each)
    check_count(f"{key}.bound", noise.bound, count, each)
    if noise.kind == "gaussian" and noise.bound is not None:
        raise InputError(
            f'{key}.bound: Gaussian noise has none. Remove it, or use kind = "truncated-gaussian"'
        )
    if noise.covariance is None:
        return
    if noise.std is not None or noise.bound is not None:
        raise InputError(f"{key}.covariance: give either it, or std and bound")
    if not _is_square(noise.covariance, count):
        raise InputError(
            f"{key}.covariance: is {_shape(noise.covariance)}. It must be {count}×{count}, "
            f"a variance for each {each}, or one for all"
        )
    covariance = np.array(noise.covariance)
    if (covariance.diagonal() < 0).any():
        raise InputError(f"{key}.covariance: is not a covariance: a variance is negative")
    # As correlations, so that a component in small units is judged like any other.
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-100))
    correlation = covariance / np.outer(spread, spread)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(f"{key}.covariance: is not a covariance: it must be symmetric")
    if np.linalg.eigvalsh(correlation).min() < -1e-6:
        raise InputError(f"{key}.covariance: is not a covariance: it must be positive semidefinite")
