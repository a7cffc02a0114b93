"""The test vectors that the protocol's page publishes."""

import json
from pathlib import Path

# The scenario of the filter's vector
FILTERED = {
    "plant": {
        **{"A": [[1.1, 0.1], [0, 0.9]], "B": [0, 1], "C": [1, 0], "x0_bound": 1},
        "process_noise": {"kind": "truncated-gaussian", "std": 0.1},
        "measurement_noise": {"kind": "uniform", "bound": 0.3},
    },
    "quantizer": {
        **{"kind": "zooming", "bits": [4], "bin_width": [0.5]},
        **{"start": [], "widening": 192, "narrowing": 20},
    },
    "code": {"n": 8, "k": 4},
    "controller": {"estimator": "kalman"},
}


def published(name):
    path = Path(__file__).parents[2] / "docs" / "vectors" / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8"))
