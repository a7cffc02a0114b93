"""Finding, reading, overriding and writing scenarios."""

import difflib
import logging
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from itertools import permutations, product
from pathlib import Path
from typing import Any

import tomli_w

from treeloop.common.errors import InputError, blaming
from treeloop.common.files.text import decode_text, excerpt, read_bytes
from treeloop.common.limits import MAX_PACKED_TRACE_BYTES, MAX_SCENARIO_BYTES
from treeloop.common.migration import migrated_scenario
from treeloop.common.scenario.as_written import as_written
from treeloop.common.scenario.kinds import CODES, ESTIMATORS, LINKS
from treeloop.common.scenario.matrix_keys import PAPER_NAMES
from treeloop.common.scenario.open_keys import check_nothing_is_missing, with_defaults
from treeloop.common.scenario.plugins import anchor_class_name
from treeloop.common.scenario.schema import CHANNEL_KEYS, FLOAT_KEYS, ZOOMING_KEYS, Scenario
from treeloop.common.scenario.time_keys import IN_SECONDS, LINK_SECTIONS, check_times
from treeloop.common.scenario.toml_errors import explained
from treeloop.common.scenario.trace_keys import with_trace
from treeloop.common.scenario.validation import plain, validate

_BUILT_IN_FOLDER = Path(__file__).parent / "built_ins"
_PACKED = re.compile(rb'\n(?:losses|delays|times) = "[\w+/=:]*"')
_FLIPPING = [name for name, kind in LINKS.items() if kind.flips]
_CANNOT_ZOOM = {
    "code.kind": [name for name, kind in CODES.items() if not kind.has_memory],
    "controller.estimator": [name for name, kind in ESTIMATORS.items() if not kind.zooming_filter],
}
_SENDING_FLOATS = [name for name, kind in CODES.items() if kind.sends_floats]
_TAKING_FLOATS = [name for name, kind in ESTIMATORS.items() if kind.takes_floats]
_TWO_FORMS = (
    *product(LINK_SECTIONS, IN_SECONDS.items()),
    ("plant", ("input_delay", "input_delay_s")),
    ("controller", ("setpoint", "output_setpoint")),
)
_log = logging.getLogger("treeloop")


def built_ins() -> dict[str, Path]:
    """Return the file of each built-in scenario, by name."""
    return dict(sorted((path.stem, path) for path in _BUILT_IN_FOLDER.rglob("*.toml")))


def load(source: str | Path | Scenario, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Return a built-in, a file or a scenario with dotted keys overridden. None removes a key."""
    if isinstance(source, Scenario):
        if not overrides:
            return source
        given = source.model_dump(mode="json", exclude_unset=True, exclude={"format"})
        return from_tables(as_written(given), Path(), overrides)
    known = built_ins()
    path = known.get(source, Path(source)) if isinstance(source, str) else source
    try:
        path = path / "scenario.toml" if path.is_dir() else path
        found = path.exists()
    except (OSError, ValueError):
        found = False
    if not found:
        close = difflib.get_close_matches(str(source), known, 1)
        hint = f"Did you mean {close[0]}?" if close else "`treeloop scenarios` lists the built-ins"
        raise InputError(f"{excerpt(str(source), 200)} is neither a built-in nor a file. {hint}")
    folder = Path() if path.is_relative_to(_BUILT_IN_FOLDER) else path.parent
    return from_tables({"name": path.stem[:200], **read_tables(path)}, folder, overrides)


def read_tables(path: Path) -> dict[str, Any]:
    """Return a file's tables. Its limit leaves out packed logs, which a recorded run needs."""
    too_large = InputError(f"{path} is larger than the limit of {MAX_SCENARIO_BYTES >> 20} MiB")
    if path.stat().st_size > MAX_PACKED_TRACE_BYTES:
        raise too_large
    data = read_bytes(path, MAX_PACKED_TRACE_BYTES)
    packed = sum(found.end() - found.start() for found in _PACKED.finditer(data))
    if len(data) - packed > MAX_SCENARIO_BYTES:
        raise too_large
    with blaming(path.name):
        return parse_toml(decode_text(data))


def parse_toml(text: str) -> dict[str, Any]:
    """Return the tables in a text. Raises `InputError` for any that TOML's parser cannot take."""
    if re.search(r"(\.\s*[\w\"'-]+\s*){200}", text, re.ASCII):  # tomllib is quadratic in these
        raise InputError("not a scenario: a key is nested too deeply")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not a scenario: a value is nested too deeply") from None
    except ValueError as error:
        raise InputError(explained(str(error), text)) from None


def from_tables(
    tables: Mapping[str, Any], folder: Path, overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Validate plain tables, and take in the files that they name relative to `folder`."""
    try:
        data = migrated_scenario(plain(tables))
        _clear_other_forms(data, overrides or {})
        for key, value in sorted((overrides or {}).items(), key=lambda item: _turn(str(item[0]))):
            _override(data, key, _from_working_folder(plain(value), key))
        scenario = validate(data, folder)
        to_toml(scenario)
    except RecursionError:
        raise InputError("not a scenario: a value is nested too deeply") from None
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"options: only values that TOML can hold are allowed ({error})") from None
    scenario = _take_in_files(scenario, folder)
    check_nothing_is_missing(scenario)
    check_times(scenario)
    return with_defaults(scenario)


def _clear_other_forms(data: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Remove what an override gives in another form, as in seconds and not in steps."""
    for title, pair in _TWO_FORMS:
        for given, other in permutations(pair):
            if overrides.get(f"{title}.{given}") is not None and isinstance(data.get(title), dict):
                data[title].pop(other, None)
    if "controller.setpoint" in overrides and isinstance(data.get("controller"), dict):
        data["controller"].pop("output_setpoint", None)  # as which a transfer function's is saved


def _turn(key: str) -> tuple[int, bool, bool]:
    """Return when to apply an override. What clears other keys goes first, to clear no override."""
    clears = key.endswith((".kind", "code.k", ".estimator", ".file"))
    return key.count("."), not clears, key == "code.n"


def _from_working_folder(value: Any, key: str) -> Any:
    """Return the value with a file's name made absolute, if the working folder has that file."""
    if isinstance(value, str) and key not in ("name", "description"):
        file = re.fullmatch(r"(.+)()" if key.endswith(".file") else r"(.+\.\w+)(:[\w.]+)?", value)
        if file and os.path.isfile(file[1]):  # noqa: PTH113 (Path's raises on a long name)
            return str(Path(file[1]).resolve()) + (file[2] or "")
    return value


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in the tables, or remove it if the value is None."""
    *sections, name = key.split(".")
    table = data
    for section in sections:
        table = table.setdefault(section, {})
        if section == "require" and isinstance(table, list):
            if len(table) != 1:
                raise InputError(f"{key}: there are {len(table)} requirements. Set them as a list")
            table = table[0]
        if not isinstance(table, dict):
            raise InputError(f"{key}: {section} is a value, and has no keys under it")
    if sections == ["plant"]:
        for pair in PAPER_NAMES.items():
            if name in pair:
                table.pop(pair[1 - pair.index(name)], None)
    if table.get(name) != value:
        _clear_what_no_longer_fits(data, key, value)
    if name == "file" and not table.get("file"):
        for stale in ("timing", "round_trip"):  # a saved scenario names them, for another log
            table.pop(stale, None)
    if name == "std":
        _warn_if_cut(key, value, table.get("bound"))
    if value is None:
        table.pop(name, None)
    else:
        table[name] = value


def _clear_what_no_longer_fits(data: dict[str, Any], key: str, value: Any) -> None:
    """Remove the keys that were derived for, or belong to, the value that `key` had before."""
    quantizer, channel = data.get("quantizer"), data.get("channel", {})
    if isinstance(quantizer, dict):
        kind = quantizer.get("kind")
        stale: tuple[str, ...] = ()
        if value in _CANNOT_ZOOM.get(key, ()) and kind == "zooming":
            stale = tuple(quantizer)
        elif (key == "code.k" and quantizer.get("bits")) or (key == "quantizer.kind" and kind):
            stale = ("bits", "bin_width", *ZOOMING_KEYS)
        for name in stale:
            quantizer.pop(name, None)
    if key.startswith("code."):
        _clear_for_floats(data, key.removeprefix("code."), value)
    if key == "channel.kind":
        for name in (name for name, kinds in CHANNEL_KEYS.items() if value not in kinds):
            channel.pop(name, None)
        if channel.get("kind") in _FLIPPING or value in _FLIPPING:
            channel.pop("p", None)  # a rate of erasures says nothing of flips, nor the reverse
    if key.endswith("_noise.kind") and value == "gaussian" and key.startswith("plant."):
        noise = data["plant"][key.split(".")[1]]
        if "std" in noise and noise.pop("bound", None) is not None:
            _log.info("%s: Gaussian noise keeps the std, and has no bound", key)


def _clear_for_floats(data: dict[str, Any], name: str, value: Any) -> None:
    """Remove what no longer fits when a key of `[code]` starts, ends or resizes plain packets."""
    code, controller = data["code"], data.get("controller")
    sent_floats = code.get("kind") in _SENDING_FLOATS
    stale = ["n", "k"] if sent_floats and name in FLOAT_KEYS else []
    if name == "kind" and sent_floats != (value in _SENDING_FLOATS):
        stale = [each for each in code if each != "every"]
        data.pop("quantizer", None)
        if isinstance(controller, dict) and controller.get("estimator") not in _TAKING_FLOATS:
            controller.pop("estimator", None)
    for each in stale:
        code.pop(each, None)


def _warn_if_cut(key: str, std: object, bound: object) -> None:
    bound = bound[0] if isinstance(bound, list) and len(bound) == 1 else bound
    if isinstance(std, int | float) and isinstance(bound, int | float) and std > bound:
        _log.warning("%s = %s does little, because the noise is still cut at %s", key, std, bound)


def _take_in_files(scenario: Scenario, folder: Path) -> Scenario:
    updates: dict[str, Any] = {}
    for title in ("plant", "channel", "controller"):
        section = getattr(scenario, title)
        if section.class_name:
            anchored = anchor_class_name(section.class_name, folder)
            updates[title] = section.model_copy(update={"class_name": anchored})
    for title in ("channel", "command"):
        link = updates.get(title, getattr(scenario, title))
        if link is not None and getattr(link, "kind", "trace") == "trace":
            every = scenario.code.spacing if title == "channel" else 1
            updates[title] = with_trace(title, link, folder, scenario.plant.dt, every)
    return scenario.model_copy(update=updates)


def parse_value(text: str) -> Any:
    """Return a TOML value, or else the bare word. `auto` gives None, to have a key derived."""
    if text.strip() == "auto":
        return None
    try:
        table = parse_toml(f"value = {text}")
    except InputError:
        # TOML insists on a digit on each side of the point; people do not.
        return float(text) if re.fullmatch(r"[+-]?(\.\d+|\d+\.)", text) else text
    return table["value"] if len(table) == 1 else text


def split_assignment(assignment: str, option: str) -> tuple[str, str]:
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{option} {excerpt(assignment)}: write KEY=VALUE, as in channel.p=0.2")
    return key.strip(), text.strip()


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    pairs = (split_assignment(assignment, "--set") for assignment in assignments)
    return {key: parse_value(text) for key, text in pairs}


def to_toml(scenario: Scenario) -> str:
    text = tomli_w.dumps(scenario.to_dict())
    # One line for each row of a matrix.
    return re.sub(
        r"\[\n((?: +[-+.\w]+,\n)+) *\]",
        lambda row: "[" + " ".join(row[1].split()).rstrip(",") + "]",
        text,
    )


def merged(overrides: object, steps: int | None, seed: int | None) -> dict[str, Any]:
    """Return the overrides with `steps` and `seed` among them, where those are given."""
    if not isinstance(overrides, Mapping | None):
        raise InputError('overrides must be a mapping, as in {"channel.p": 0.2}')
    given = {key: value for key, value in (("steps", steps), ("seed", seed)) if value is not None}
    return {**(overrides or {}), **given}
