"""The folder in which a sweep keeps each finished chunk, so that it can resume."""

import hashlib
import io
import logging
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.choice.constraints import default_estimator, given_k
from treeloop.common.planning.pilot import ModelErrors
from treeloop.common.planning.sizing.plant_analysis import nominal_model
from treeloop.common.plant.timetable import Timetable
from treeloop.common.scenario.loading import from_tables, tables_to_toml, to_toml
from treeloop.common.scenario.schema import QuantizerSettings, Scenario
from treeloop.records.folder import check_free, runs_folder, slug, write_whole, writing
from treeloop.scenarios import load
from treeloop.scoring.reference import stays_at_rest
from treeloop.scoring.scores import FIGURES, FROM_THE_PATH, FROM_THE_TARGET, Scores
from treeloop.simulation.batch import Chunk
from treeloop.simulation.engine import playable

Tables = dict[str, Any]
# A study's identity begins with the release that fixed how it is made. It must not follow the
# version, or an upgrade would keep every interrupted sweep from resuming.
_HEADING = ("0.1.0",)
# Format 1 of the folder hashed these too, and a scenario with only these defaults spelled out.
_FIRST_HEADING = (*_HEADING, FIGURES[: FIGURES.index("elapsed_s") + 1])
# Format 2 had no plain packets and no verdict on the perfect link. Its runs count none of either.
_SECOND_FIGURES = FIGURES[: FIGURES.index("blind_steps") + 1]
# Format 3 had no regulation costs, and no step at which a run came back.
_THIRD_FIGURES = FIGURES[: FIGURES.index("perfect_link_failure") + 1]
_LATER_DEFAULTS: dict[str, dict[str, object]] = {
    "plant": {"input_delay": 0},
    "quantizer": {"kind": "modulo"},
    "code": {"field": 2},
    "channel": {"timing": False, "header": "protected"},
}
_PLANNED = {
    "quantizer": tuple(QuantizerSettings.model_fields),
    "code": ("n", "k", "first_block"),
    "feedback": ("max_memory",),
    "controller": ("estimator", "model_error", "start_error"),
}
_LATER_ARITHMETIC = ("list_fallback", "round_estimates")  # keys of the controller
_FIRST_CONTROLLER = ("estimator", "horizon", "list_size")  # what it derived
_FIRST_CHANNEL_END = ("file", "format", "column", "one", "losses", "start")
_log = logging.getLogger("treeloop")


@dataclass(frozen=True)
class Study:
    """What a sweep was asked for. Its hash tells whether a folder holds the same sweep."""

    grid: list[dict[str, Any]]
    codes: int
    runs: int
    scenarios: list[Scenario]
    """The scenario of each point, as it was given."""

    def identity(self, resolved: Iterable[Scenario]) -> str:
        """Return the hash. Arithmetic that is switched off is written as before it had a key."""
        written = (_where_lacking(each, each, None) for each in resolved)
        return self._hash(_HEADING, map(to_toml, written))

    def first_identity(self, points: Sequence[Tables]) -> str:
        return self._hash(_FIRST_HEADING, map(tables_to_toml, points))

    def _hash(self, heading: tuple[object, ...], texts: Iterable[str]) -> str:
        study = hashlib.sha256(repr((*heading, self.grid, self.codes, self.runs)).encode())
        for scenario, text in zip(self.scenarios, texts, strict=True):
            study.update(text.encode())
            for part in scenario.parts:
                if (file := Path((part.class_name or "").rpartition(":")[0])).is_file():
                    study.update(file.read_bytes())
        return study.hexdigest()


def _where_lacking(scenario: Scenario, like: Scenario, value: bool | None) -> Scenario:
    """Return the scenario with this value for each later arithmetic that is not on in `like`."""
    ours, keys = scenario.controller, _LATER_ARITHMETIC
    lacking = [k for k in keys if getattr(ours, k) is not None and not getattr(like.controller, k)]
    controller = ours.model_copy(update=dict.fromkeys(lacking, value))
    return scenario.model_copy(update={"controller": controller})


def _as_earlier_planned(given: Scenario, now: Scenario) -> Scenario:
    """Return a point as the last release planned it: for no push or class, and with its arithmetic.

    What it planned for outages in quick succession can no longer be told.
    """
    calm = given
    if given.plant.class_name or given.controller.class_name:
        calm = _with_classes(given, None)
    elif any(change.push for change in given.changes):
        calm = ModelErrors.of(now).given_to(given)
    if calm is not given:
        unpushed = tuple(change.model_copy(update={"push": None}) for change in given.changes)
        planned = playable(calm.model_copy(update={"changes": unpushed})).scenario
        now = _with_classes(planned, given).model_copy(update={"changes": given.changes})
    if given.controller.class_name:
        rounding = {"round_estimates": bool(given.controller.round_estimates)}
        now = now.model_copy(update={"controller": now.controller.model_copy(update=rounding)})
    return _where_lacking(now, given, False)


def _with_classes(scenario: Scenario, of: Scenario | None) -> Scenario:
    """Return the scenario with the plant class and the law class of another, or with none."""
    sections = {}
    for title in ("plant", "controller"):
        keys = {key: of and getattr(getattr(of, title), key) for key in ("class_name", "options")}
        sections[title] = getattr(scenario, title).model_copy(update=keys)
    return scenario.model_copy(update=sections)


def _default_folder(study: Study, now: list[Scenario]) -> Path:
    """Return the folder that is named for the study, or that in which a release began it."""
    name = f"sweep-{slug(now[0].name)}"
    folder = runs_folder() / f"{name}-{study.identity(now)[:10]}"
    if folder.exists() or not any(runs_folder().glob(f"{name}-*")):
        return folder
    earlier = study.identity(map(_as_earlier_planned, study.scenarios, now))
    return begun if (begun := folder.with_name(f"{name}-{earlier[:10]}")).exists() else folder


def open_folder(
    out: str | Path | bool, study: Study, blueprints: list[Blueprint]
) -> tuple[Path, list[Blueprint]]:
    """Make or resume a sweep's folder. Return it, and the points as the sweep in it has them."""
    now = [each.scenario for each in blueprints]
    identity = study.identity(now)
    folder = _default_folder(study, now) if isinstance(out, bool) else Path(out)
    marker = folder / "chunks" / "study"
    if not marker.exists():
        check_free(folder)
        with writing(folder):
            marker.parent.mkdir(parents=True, exist_ok=True)
        write_whole(marker, identity)
    elif (stored := marker.read_text(errors="replace")) != identity:
        earlier = _as_planned_before(study, now, folder)
        if earlier and stored == study.identity(earlier):
            _log.info("%s was planned by an earlier release, and keeps its schemes", folder)
            return folder, list(map(playable, earlier))
        points = _as_first_derived(study, folder)
        if not points or stored != study.first_identity(points):
            why = " (one that rounded a log's delays down)" if _rounded_down(folder) else ""
            raise InputError(
                f"--out: {folder} holds another sweep{why}, which is kept. Choose another folder"
            )
        blueprints = [playable(from_tables(tables, Path())) for tables in points]
        _log.info("%s was begun without penalties: runs that lack them are repeated", folder)
    return folder, blueprints


def _rounded_down(folder: Path) -> bool:
    """Return whether the folder's sweep counted a log's delays in whole steps, as 0.1.0 did."""
    try:
        stored = load(folder / "scenarios" / "point-0.toml")
    except InputError:
        return False
    return any(link and link.rounds_down for link in (stored.channel, stored.command))


def _as_planned_before(study: Study, now: list[Scenario], folder: Path) -> list[Scenario]:
    """Return the folder's points if they are the same but for what is now planned otherwise.

    Only a finished sweep has saved them. Those of any other are planned again.
    """
    try:
        stored = [load(folder / "scenarios" / f"point-{index}.toml") for index in range(len(now))]
    except InputError:
        stored = list(map(_as_earlier_planned, study.scenarios, now))
    return stored if all(map(_is_same_point, stored, study.scenarios, now)) else []


def _is_same_point(stored: Scenario, given: Scenario, planned: Scenario) -> bool:
    """Return whether both were resolved from `given`, the stored one by an earlier release.

    What is planned otherwise since: a plant that gets a pilot, a law of the user's own, pushes and
    outages. And the list of the source-aided estimator did not fall back, nor was the estimate
    of a class rounded.
    """
    controller, ours, theirs = planned.controller, planned.to_dict(), stored.to_dict()
    piloted = not stored.controller.model_error and (
        controller.model_error or controller.class_name
    )
    is_earlier = not stored.controller.list_fallback
    replanned = piloted or (is_earlier and (given.changes or given.channel.outages))
    asked = given.model_dump(exclude_defaults=True)
    for title, keys in _PLANNED.items() if replanned else ():
        for key in set(keys) - set(asked.get(title, ())):
            ours[title].pop(key, None)
            theirs[title].pop(key, None)
    for key in _LATER_ARITHMETIC:
        if not getattr(stored.controller, key) and getattr(given.controller, key) is None:
            ours["controller"].pop(key, None)
            theirs["controller"].pop(key, None)
    return ours == theirs


def _as_first_derived(study: Study, folder: Path) -> list[Tables]:
    """Return the points as format 1 derived them, with the paper's quantizer; or nothing."""
    points = []
    try:
        for index, given in enumerate(study.scenarios):
            n, k = given.code.n, given_k(given)
            if (file := folder / "scenarios" / f"point-{index}.toml").is_file():
                stored = load(file).code
                n, k = n or stored.n, k or stored.k
            sizes = {"n": n or max(15, 3 * (k or 0)), "k": k}
            estimator = {"estimator": default_estimator(given, k or 0)}
            sections = {"code": sizes, "quantizer": {"kind": "modulo"}, "controller": estimator}
            updates = {
                title: getattr(given, title).model_copy(update=keys)
                for title, keys in sections.items()
            }
            resolved = playable(given.model_copy(update=updates)).scenario
            points.append(_as_first_written(given, resolved))
    except InputError:
        return []
    return points


def _as_first_written(given: Scenario, resolved: Scenario) -> Tables:
    tables, known = resolved.to_dict(), {*_FIRST_CONTROLLER, *given.to_dict()["controller"]}
    tables["controller"] = {key: each for key, each in tables["controller"].items() if key in known}
    for title, defaults in _LATER_DEFAULTS.items():
        kept = (item for item in tables[title].items() if item not in defaults.items())
        tables[title] = dict(kept)
    channel = tables["channel"]
    channel.update({key: channel.pop(key) for key in _FIRST_CHANNEL_END if key in channel})
    return tables


def _label(chunk: Chunk, point: int, figures: tuple[str, ...] = FIGURES) -> str:
    return repr((point, chunk.runs, figures))


def save_chunk(folder: Path, index: int, point: int, chunk: Chunk, scores: Scores) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, table=scores.table, lag_counts=scores.lag_counts, label=_label(chunk, point))
    write_whole(folder / "chunks" / f"{index}.npz", buffer.getvalue())


def saved_chunk(folder: Path, index: int, point: int, chunk: Chunk) -> Scores | None:
    """Return a chunk's saved scores, or None if they are missing, damaged or of other runs."""
    try:
        with np.load(folder / "chunks" / f"{index}.npz") as saved:
            for figures in (FIGURES, _THIRD_FIGURES, _SECOND_FIGURES):
                fits = saved["table"].shape == (len(chunk.runs), len(figures))
                if fits and str(saved["label"]) == _label(chunk, point, figures):
                    table = np.pad(saved["table"], ((0, 0), (0, len(FIGURES) - len(figures))))
                    scores = Scores(table, saved["lag_counts"])
                    return scores if figures == FIGURES else _completed(scores, chunk.scenario)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        pass
    return None


def _completed(scores: Scores, scenario: Scenario) -> Scores | None:
    """Return earlier scores with the figures that they lack, or None if only a run can tell."""
    timetable = Timetable(scenario, nominal_model(scenario))
    if scores["came_back"].any() or not stays_at_rest(scenario, timetable):
        return None
    scores["came_back_step"][:] = -1
    for lacking, same in zip(FROM_THE_PATH, FROM_THE_TARGET, strict=True):
        scores[lacking][:] = scores[same]
    return scores
