"""Whether a scenario's matrices and vectors fit each other."""

from itertools import product

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, counted
from treeloop.common.files.matrices import Matrix, shape_of
from treeloop.common.limits import MAX_OUTPUTS, MAX_REFERENCE_NUMBERS
from treeloop.common.scenario.schema import NoiseSettings, PlantSettings, Scenario

USE_INPUT_RANGE = "For a lowest and a highest input, write plant.input_range = [0, 1] instead"
NEEDS_A_PLANT = "A scenario needs a [plant] with the matrices A, B and C, or with num and den"


def input_range(plant: PlantSettings) -> Floats | None:
    """Return a row with each input's lowest value and one with its highest, if it has limits."""
    inputs = len(plant.B[0])
    if plant.input_range is not None:
        return np.broadcast_to(plant.input_range, (inputs, 2)).T.copy()
    if plant.input_limit is None:
        return None
    return np.outer([-1.0, 1.0], np.broadcast_to(plant.input_limit, inputs))


def check_count(key: str, values: tuple[object, ...] | None, count: int, each: str) -> None:
    """Raise `InputError` unless there is one value for all components, or one for each."""
    if values is not None and len(values) not in (1, count):
        more = f", or {count}: one per {each}" if count > 1 else f", as there is one {each}"
        raise InputError(f"{key}: has {len(values)} entries. Give one{more}")


def check_shapes(scenario: Scenario) -> None:
    """Raise `InputError`, naming the key, if a matrix or a vector has the wrong size."""
    plant, controller = scenario.plant, scenario.controller
    _check_matrices(plant)
    states, inputs, outputs = len(plant.A), len(plant.B[0]), len(plant.C)
    sources = len(plant.noise_matrix[0]) if plant.noise_matrix else states
    if plant.den:
        sources = inputs
    _check_intensity(plant)
    _check_noise("plant.process_noise", plant.process_noise, sources, "noise input")
    _check_noise("plant.measurement_noise", plant.measurement_noise, outputs, "output")
    for key in ("x0", "x0_bound", "state_limit"):
        check_count(f"plant.{key}", getattr(plant, key), states, "state")
    _check_input_limits(plant, inputs)
    _check_actual(plant)
    check_count("quantizer.bin_width", scenario.quantizer.bin_width, outputs, "output")
    check_count("quantizer.pretended_noise", scenario.quantizer.pretended_noise, states, "state")
    if not plant.den:  # whose set points are the output's
        check_count("controller.setpoint", controller.setpoint, states, "state")
        for change in scenario.changes:
            check_count("changes.setpoint", change.setpoint, states, "state")
    for key in ("model_error", "start_error"):
        check_count(f"controller.{key}", getattr(controller, key), states, "state")
    check_count("code.threshold", scenario.code.threshold, outputs, "output")
    _check_reference(controller.reference, states)
    for change in scenario.changes:
        check_count("changes.load", change.load, inputs, "input")
        check_count("changes.push", change.push, states, "state")
    for key, size in (("Q", states), ("R", inputs)):
        if not _is_square(getattr(controller, key), size):
            raise InputError(f"controller.{key}: must be {size}×{size}, a diagonal or one number")
    if controller.gain != "lqr" and np.shape(controller.gain) != (inputs, states):
        if not np.any(plant.B):
            raise InputError("plant.B: is all zeros, so the plant cannot be controlled by any gain")
        raise InputError(
            f"controller.gain: is {shape_of(controller.gain)}. It must be {inputs}×{states}: "
            "a row per input and a column per state"
        )


def _is_square(matrix: Matrix | None, size: int) -> bool:
    return matrix is None or np.shape(matrix) in ((1, 1), (size, size))


def _check_matrices(plant: PlantSettings) -> None:
    """Refuse plant matrices, labels and state numbers that do not fit A."""
    for key in "ABC":
        if not getattr(plant, key):
            raise InputError(f"plant.{key}: missing. {NEEDS_A_PLANT}")
    m = len(plant.A)
    if len(plant.A[0]) != m:
        raise InputError(
            f"plant.A: is {shape_of(plant.A)}. It must be square, with a row per state"
        )
    for key, matrix in (("B", plant.B), ("noise_matrix", plant.noise_matrix)):
        if matrix and len(matrix) != m:
            raise InputError(f"plant.{key}: is {shape_of(matrix)}. It needs {m} rows, as A has")
    if len(plant.C[0]) != m:
        raise InputError(f"plant.C: is {shape_of(plant.C)}. It needs {m} columns, as A has")
    if len(plant.C) > MAX_OUTPUTS:
        raise InputError(f"plant.C: has {len(plant.C)} outputs. The limit is {MAX_OUTPUTS}")
    if plant.D and np.shape(plant.D) != (len(plant.C), len(plant.B[0])):
        raise InputError(
            f"plant.D: is {shape_of(plant.D)}. It must be {len(plant.C)}×{len(plant.B[0])}: "
            "a row per output and a column per input"
        )
    counts = {"state": 1 if plant.den else m, "output": len(plant.C), "input": len(plant.B[0])}
    for (each, count), what in product(counts.items(), ("names", "units")):
        key = f"{each}_{what}".removeprefix("state_")
        if (labels := getattr(plant, key)) is not None and len(labels) != count:
            of = "output" if plant.den and each == "state" else each
            raise InputError(f"plant.{key}: has {len(labels)} entries. Give {count}: one per {of}")
    for key in ("stick_angle", "cart_velocity"):
        if (getattr(plant, key) or 0) > m:
            raise InputError(f"plant.{key}: must be the number of a state, from 1 to {m}")


def _check_input_limits(plant: PlantSettings, inputs: int) -> None:
    try:
        check_count("plant.input_limit", plant.input_limit, inputs, "input")
    except InputError as error:
        raise InputError(f"{error}. {USE_INPUT_RANGE}") from None
    if (ends := plant.input_range) is None:
        return
    if plant.input_limit is not None:
        raise InputError("plant.input_range: give either it or plant.input_limit")
    if np.shape(ends) not in ((1, 2), (inputs, 2)):
        raise InputError(
            f"plant.input_range: is {shape_of(ends)}. Give [lowest, highest], or such a pair for "
            f"each input. The plant has {counted(inputs, 'input')}"
        )
    for lowest, highest in ends:
        if lowest >= highest:
            raise InputError(
                f"plant.input_range: the lowest input, {lowest:g}, must lie below the highest, "
                f"{highest:g}"
            )


def _check_actual(plant: PlantSettings) -> None:
    if (actual := plant.actual) is None:
        return
    if plant.external:
        raise InputError("plant.actual: an outside device is the true plant already. Remove one")
    if (actual.num or actual.den) and not plant.den:
        raise InputError("plant.actual.num: the model has A, B and C. Give the true plant so too")
    for key in "ABC":
        true, model = getattr(actual, key), getattr(plant, key)
        if true and plant.class_name:
            raise InputError(f"plant.actual.{key}: plant.class is the true plant already. Give one")
        if true and np.shape(true) != np.shape(model):
            raise InputError(
                f"plant.actual.{key}: is {shape_of(true)}. It must be {shape_of(model)}, as "
                f"plant.{key} is"
            )
    check_count("plant.actual.load", actual.load, len(plant.B[0]), "input")
    check_count("plant.actual.sensor_bias", actual.sensor_bias, len(plant.C), "output")


def _check_reference(reference: Matrix | None, states: int) -> None:
    if reference is None:
        return
    if len(reference[0]) != states:
        hint = ". Transpose it" if len(reference) == states else ""
        raise InputError(
            f"controller.reference: is {shape_of(reference)}. It needs a row for each step, and "
            f"{counted(states, 'column')}: one per state{hint}"
        )
    if len(reference) * states > MAX_REFERENCE_NUMBERS:
        raise InputError(
            f"controller.reference: is limited to {MAX_REFERENCE_NUMBERS:,} numbers, which is "
            f"{MAX_REFERENCE_NUMBERS // states:,} steps of this plant"
        )


def _check_intensity(plant: PlantSettings) -> None:
    if plant.measurement_noise.intensity:
        raise InputError(
            "plant.measurement_noise.intensity: a sensor's noise counts per sample. Give its std"
        )
    if plant.process_noise.intensity and not plant.continuous:
        raise InputError(
            "plant.process_noise.intensity: is for a plant with continuous = true. For a discrete "
            "one, give the std or the covariance in each step"
        )


def _check_noise(key: str, noise: NoiseSettings, count: int, each: str) -> None:
    """Refuse noise keys that contradict each other, and a covariance that is none."""
    check_count(f"{key}.std", noise.std, count, each)
    check_count(f"{key}.bound", noise.bound, count, each)
    if noise.kind == "gaussian" and noise.bound is not None:
        raise InputError(
            f'{key}.bound: Gaussian noise has none. Remove it, or use kind = "truncated-gaussian"'
        )
    for name in ("covariance", "intensity"):
        if name not in noise.sizes:
            continue
        if others := [other for other in noise.sizes if other != name]:
            raise InputError(f"{key}.{name}: give either it or {others[0]}")
        _check_covariance(f"{key}.{name}", getattr(noise, name), count, each)


def _check_covariance(key: str, matrix: Matrix, count: int, each: str) -> None:
    if not _is_square(matrix, count):
        raise InputError(
            f"{key}: is {shape_of(matrix)}. It must be {count}×{count}, a variance for each "
            f"{each}, or one for all"
        )
    covariance = np.array(matrix)
    if (covariance.diagonal() < 0).any():
        raise InputError(f"{key}: is not a covariance: a variance is negative")
    # As correlations, so that a component in small units is judged like any other.
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-100))
    correlation = covariance / np.outer(spread, spread)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(f"{key}: is not a covariance: it must be symmetric")
    if np.linalg.eigvalsh(correlation).min() < -1e-6:
        raise InputError(f"{key}: is not a covariance: it must be positive semidefinite")
