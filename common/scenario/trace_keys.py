"""Taking a log into a scenario, and saying how it was understood."""

import logging
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from treeloop.common.errors import InputError, blaming
from treeloop.common.files.packed_logs import TICK_S, pack_losses, pack_times
from treeloop.common.files.traces import read_trace
from treeloop.common.files.traces.advice import Keys
from treeloop.common.files.traces.pattern import Trace
from treeloop.common.limits import MAX_EVERY_STEPS
from treeloop.common.scenario.open_keys import defaulted
from treeloop.common.scenario.schema import TraceSettings

Settings = TypeVar("Settings", bound=TraceSettings)
_MUCH_SLOWER = 1.8  # from here on, most of a log's packets stand for two of the loop's or more
_log = logging.getLogger("treeloop")


def with_trace(title: str, settings: Settings, folder: Path, dt: float, every: int) -> Settings:
    """Read the log that the settings name, and return them with it packed in place of its file.

    The loop sends at `every` so many steps of `dt` seconds.
    """
    if settings.file is None:
        return defaulted(settings, timing=bool(settings.delays or settings.times))
    name, keys = Path(settings.file).name, [getattr(settings, key) for key in Keys._fields]
    try:
        with blaming(f"{title}.file"):
            trace = read_trace(folder / settings.file, *keys)
    except InputError as error:
        raise InputError(str(error).replace("channel.", f"{title}.")) from None
    _log.info("trace %s: %s", name, trace.describe().replace("channel.", f"{title}."))
    for doubt in trace.doubts:
        _log.warning("trace %s may be misread: %s", name, doubt.replace("channel.", f"{title}."))
    timing = settings.timing or "timing" not in settings.model_fields_set
    packed = _timing(trace) if timing else {}
    if settings.timing and not packed:
        doubt = f" ({trace.timing_doubt})" if trace.timing_doubt else ""
        raise InputError(
            f"{title}.timing: {name} holds neither delays nor time stamps{doubt}. Remove the key"
        )
    if timing and trace.timing_doubt:
        _log.warning("trace %s: its timing is not replayed in full: %s", name, trace.timing_doubt)
    if "times" in packed:
        _warn_of_a_slow_log(title, trace, dt, every)
    taken = dict.fromkeys(("file", "delays", "times", "round_trip")) | packed
    settings = settings.model_copy(update=taken | {"losses": pack_losses(trace.lost)})
    return defaulted(settings, timing=bool(packed))


def _warn_of_a_slow_log(title: str, trace: Trace, dt: float, every: int) -> None:
    """Say what it means if the log's packets are much further apart than the loop's."""
    spacing_s = _spacing_s(trace)
    if spacing_s < _MUCH_SLOWER * every * dt:
        return
    steps = round(spacing_s / dt)
    can_space = title == "channel" and steps <= MAX_EVERY_STEPS
    _log.warning(
        f"the log has a packet every {spacing_s:.3g} s, and the loop every {every * dt:g} s. So "
        f"each loss in the log becomes an outage of {steps:,} steps, which the link may never "
        "have had. Measure at the loop's rate"
        + (f", or if the radio is that slow, set code.every = {steps}" if can_space else "")
    )


def _spacing_s(trace: Trace) -> float:
    assert trace.sent_s is not None
    return float(trace.sent_s[-1]) / max(1, len(trace.lost) - 1)


def _timing(trace: Trace) -> dict[str, Any]:
    """Return the keys that hold a log's delays and time stamps, as far as it has any."""
    packed: dict[str, Any] = {}
    if trace.delay_s is not None and (known := np.flatnonzero(~np.isnan(trace.delay_s))).size:
        # A packet that arrived with no delay on record gets that of its neighbours.
        delay_s = np.interp(np.arange(len(trace.lost)), known, trace.delay_s[known])
        packed |= {"delays": pack_times(delay_s * ~trace.lost), "round_trip": trace.round_trip}
    if trace.sent_s is not None and _spacing_s(trace) >= TICK_S:
        gaps_s = np.diff(np.round(trace.sent_s / TICK_S)) * TICK_S
        packed["times"] = pack_times(np.append(gaps_s, _spacing_s(trace)))
    return packed
