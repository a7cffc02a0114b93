"""From plain tables to a `Scenario`, with one readable message for the first mistake."""

import difflib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from treeloop.common.errors import InputError
from treeloop.common.files.text import excerpt
from treeloop.common.scenario.matrix_keys import read_matrices
from treeloop.common.scenario.other_forms import in_our_terms
from treeloop.common.scenario.schema import FORMAT, Scenario
from treeloop.common.scenario.shapes import NEEDS_A_PLANT, USE_INPUT_RANGE


def validate(tables: Mapping[str, Any], folder: Path) -> Scenario:
    """Check every key. Matrix files are looked for in `folder`."""
    version = tables.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"format: {version} is newer than this treeloop reads. Upgrade treeloop")
    data = {key: dict(value) if isinstance(value, dict) else value for key, value in tables.items()}
    if isinstance(data.get("plant"), dict):
        read_matrices(data["plant"], data.get("controller"), folder)
    if isinstance(feedback := data.get("feedback"), dict) and "delay_s" in feedback:
        feedback.setdefault("delay", 0)  # in the place of its default
    if isinstance(channel := data.get("channel"), dict) and {"file", "losses"} & channel.keys():
        channel.setdefault("kind", "trace")
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        raise InputError(_explain(error)) from None
    return in_our_terms(scenario)


def plain(value: Any) -> Any:
    """Return NumPy values and paths as the Python values that TOML would give."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        key = prefix + (field.alias or name)
        yield key
        for inner in (field.annotation, *get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                yield from _keys(inner, key + ".")


KEYS = tuple(_keys(Scenario))


def _nearest_key(key: str) -> str:
    section, _, name = key.rpartition(".")
    siblings = {k.rpartition(".")[2].lower(): k for k in KEYS if k.rpartition(".")[0] == section}
    close = difflib.get_close_matches(name.lower(), siblings, 1)
    if name.lower() not in siblings:
        misplaced = [k for k in KEYS if k.rpartition(".")[2] == name]
        if misplaced:
            return f"Did you mean {' or '.join(misplaced)}?"
    if close:
        return f"Did you mean {siblings[close[0]]}?"
    return f"The keys here are {', '.join(k.rpartition('.')[2] for k in siblings.values())}"


def _explain(error: ValidationError) -> str:
    """Return one line that names the first faulty key, and says what it should be."""
    # A misspelt key also shows as a missing one, and the misspelling is the cause.
    first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    names = [part for part in first["loc"] if isinstance(part, str)]
    if first["type"] == "extra_forbidden":
        key = ".".join(names)
        return f"{excerpt(key, 80)[1:-1]}: unknown key. {_nearest_key(key)}"
    while len(names) > 1 and ".".join(names) not in KEYS:
        names.pop()  # pydantic adds the member of a union
    key = ".".join(names)
    if first["type"] == "missing" and first["loc"][-1] == names[-1]:
        return f"{key}: missing" + (f". {NEEDS_A_PLANT}" if key == "plant" else "")
    if key == "plant.input_limit" and first["type"] in ("greater_than_equal", "float_type"):
        return f"{key}: is the largest size of each input, so it is above 0. {USE_INPUT_RANGE}"
    if key == "controller.pid.ti":
        return f"{key}: should be a number of seconds above 0. For no integral action, leave it out"
    if key == "controller.wait_s":
        return f'{key}: should be a number of seconds, or "arrival", got {excerpt(first["input"])}'
    of_pairs = " of pairs, as in [[10, 5]]" if key.endswith(("outages", "late")) else ""
    advice = {
        "model_type": "should be a table of keys",
        "tuple_type": f"should be a list{of_pairs}",
        "missing": "should be a pair of whole numbers",
    }.get(first["type"], first["msg"].removeprefix("Input "))
    advice = re.sub(r"[.\d]{20,}", lambda number: f"{float(number[0]):g}", advice)
    return f"{key}: {advice}, got {excerpt(first['input'])}"
