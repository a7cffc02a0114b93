"""The test vectors that the protocol's page publishes."""

import json
from pathlib import Path


def published(name):
    path = Path(__file__).parents[2] / "docs" / "vectors" / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8"))
