"""Random plants with the awkward features that real ones have."""

import numpy as np
from scipy.linalg import block_diag


def random_plant(seed):
    """1 to 8 states and 1 to 3 outputs, with negative, complex, repeated and zero eigenvalues."""
    rng = np.random.default_rng(seed)
    states, outputs = int(rng.integers(1, 9)), int(rng.integers(1, 4))
    blocks, kinds = [], set()
    while (room := states - sum(map(len, blocks))) > 0:
        kind = rng.choice(
            ["real", "negative", "zero", "complex", "repeated"][: 3 if room == 1 else 5]
        )
        size, angle = rng.uniform(0.2, 1.6), rng.uniform(0.2, 3.0)
        rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        jordan = [[size, 1.0], [0.0, size]]
        shapes = {"real": [[size]], "negative": [[-size]], "zero": [[0.0]], "repeated": jordan}
        blocks.append(shapes.get(kind, size * rotation))
        kinds.add(str(kind))
    basis = rng.normal(size=(states, states))
    plant = {
        "A": basis @ block_diag(*blocks) @ np.linalg.inv(basis),
        "B": rng.normal(size=(states, int(rng.integers(1, 4)))),
        "C": rng.normal(size=(outputs, states)),
        "process_noise": {"kind": "uniform", "bound": rng.uniform(0, 1, states)},
        "measurement_noise": {"kind": "uniform", "bound": rng.uniform(0, 1, outputs)},
        "x0": rng.normal(size=states),
        "x0_bound": rng.uniform(0, 3, states),
    }
    return plant, kinds
