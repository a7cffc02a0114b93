"""The numbers that follow from a scenario, for writing a side or a node in another language."""

from typing import Any

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.defaults import DEFAULT_SCENARIO
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.timeout import heartbeat_steps
from treeloop.common.plant.kalman import kalman_correction, settled_covariance
from treeloop.common.plant.noise import Noise
from treeloop.scenarios import Overrides, Source, load
from treeloop.sides.agreement import on_a_real_link, scheme_hash
from treeloop.sides.side import patience


def constants(scenario: Source = DEFAULT_SCENARIO, overrides: Overrides = None) -> dict[str, Any]:
    """Return the sampled plant, its noise, the gains and the scheme. Matrices are NumPy arrays.

    `docs/protocol.md` explains each entry.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.

    >>> plant = constants("demo")["plant"]
    >>> plant["A"].shape, plant["measurement_noise"]["bound"].tolist()
    ((4, 4), [0.005, 0.005])
    """
    blueprint = on_a_real_link(load(scenario, overrides))
    resolved, model = blueprint.scenario, blueprint.nominal
    quantizer = resolved.quantizer.model_dump(exclude_none=True)
    derived = {"seed": blueprint.seed_of_code, "every": blueprint.every}
    return {
        "key": scheme_hash(blueprint),
        "plant": {
            **{"dt": resolved.plant.dt, "A": model.A, "B": model.drive, "C": model.C, "D": model.D},
            "input_delay": model.input_delay,
            "process_noise": _noise(model.process, model.G),
            "measurement_noise": _noise(model.measurement, model.N),
        },
        "filter": _filter(blueprint),
        "gain": None if resolved.controller.laws else blueprint.gain,
        "quantizer": None if blueprint.plain_code else quantizer,
        "code": resolved.code.model_dump(exclude_none=True) | derived,
        "packet_bits": resolved.channel.packet_bits,
        "ack_period": resolved.feedback.period,
        "max_memory": blueprint.max_memory,
        "horizon": resolved.controller.horizon,
        "resting_input": np.array(blueprint.scheme.resting_input),
        "command_delay": blueprint.command_delay,
        "command_steps": blueprint.datagrams.rows(resolved.controller.horizon),
        "fallback": blueprint.fallback,
        "timeout_steps": blueprint.scheme.timeout,
        "heartbeat_steps": heartbeat_steps(resolved, blueprint.links),
        "zero_input": model.zero_input,
        "delays": {"frames": blueprint.forward.lateness, "commands": blueprint.command_lateness},
        "patience": patience(blueprint),
        "largest_frame_bytes": blueprint.datagrams.largest_frame(blueprint.n),
    }


def _noise(noise: Noise, matrix: Floats) -> dict[str, Any]:
    """Describe the noise that is `matrix` times independent components."""
    return {
        "matrix": matrix,
        "bound": noise.bound if noise.bounded else None,
        "variance": noise.variance,
        "covariance": (matrix * noise.variance) @ matrix.T,
    }


def _filter(blueprint: Blueprint) -> dict[str, Any]:
    """Describe the Kalman filter from one packet to the next, on the outputs that are sent."""
    model, analysis = blueprint.packet_model, blueprint.analysis
    W, sent = analysis.packet_W, list(blueprint.quantizer.sent)
    if blueprint.is_modulo:
        W = model.process_covariance  # behind the paper's quantizer no noise is pretended
    widths = np.array(blueprint.lattice.bin_width)
    C, V = model.C[sent], model.quantized_covariance(sent, widths)
    P = settled_covariance(model.A, C, W, V)
    return {
        **{"outputs": sent, "A": model.A, "B": model.B, "C": C, "W": W},
        "V": model.sensor_covariance[np.ix_(sent, sent)],
        "x0": model.x0,
        "P0": np.diag(model.initial.variance),
        "gain": None if P is None else kalman_correction(P, C, V).gain,
    }
