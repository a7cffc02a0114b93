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
from treeloop.common.scenario.schema import TraceSettings

Settings = TypeVar("Settings", bound=TraceSettings)
_NOTABLE_STEPS = 0.05  # a shorter delay costs even a fast unstable plant only a percent or two
_MUCH_SLOWER = 1.8  # from here on, most of a log's packets stand for two of the loop's or more
_log = logging.getLogger("treeloop")


def with_trace(title: str, settings: Settings, folder: Path, dt: float, every: int) -> Settings:
    """Read the log that the settings name, and return them with it packed in place of its file.

    The loop sends at `every` so many steps of `dt` seconds.
    """
    if settings.file is None:
        return settings
    name, keys = Path(settings.file).name, [getattr(settings, key) for key in Keys._fields]
    try:
        with blaming(f"{title}.file"):
            trace = read_trace(folder / settings.file, *keys)
    except InputError as error:
        raise InputError(str(error).replace("channel.", f"{title}.")) from None
    _log.info("trace %s: %s", name, trace.describe().replace("channel.", f"{title}."))
    for doubt in trace.doubts:
        _log.warning("trace %s may be misread: %s", name, doubt.replace("channel.", f"{title}."))
    taken: dict[str, Any] = dict.fromkeys(("file", "delays", "times", "round_trip"))
    if settings.timing:
        taken |= _timing(title, name, trace)
    else:
        _warn_of_unused_delays(title, trace, dt)
    _compare_paces(title, trace, bool(taken["times"]), dt, every)
    return settings.model_copy(update=taken | {"losses": pack_losses(trace.lost)})


def _warn_of_unused_delays(title: str, trace: Trace, dt: float) -> None:
    if trace.delay_s is None:
        return
    median_s, p99_s = np.nanquantile(trace.delay_s, [0.5, 0.99])
    late = int((trace.delay_s >= dt).sum())
    if late or p99_s >= _NOTABLE_STEPS * dt:
        beyond = f" {late:,} packets were later than a step." if late else ""
        _log.warning(
            f"the log's delays are left out, so the penalty is too low. Their median is "
            f"{median_s:.3g} s, and 99% are within {p99_s:.3g} s. A step lasts {dt:g} s.{beyond} "
            f"{title}.timing = true replays them"
        )


def _compare_paces(title: str, trace: Trace, by_the_clock: bool, dt: float, every: int) -> None:
    """Say what it means if the log's packets are further apart than the loop's, or closer."""
    if trace.sent_s is None:
        return
    spacing_s = _spacing_s(trace)
    paces = f"the log has a packet every {spacing_s:.3g} s, and the loop every {every * dt:g} s"
    ratio = spacing_s / (every * dt)
    if by_the_clock and ratio >= _MUCH_SLOWER:
        steps = round(spacing_s / dt)
        can_space = title == "channel" and steps <= MAX_EVERY_STEPS
        _log.warning(
            f"{paces}. So each loss in the log becomes an outage of {steps:,} steps, which the "
            "link may never have had. Measure at the loop's rate"
            + (f", or if the radio is that slow, set code.every = {steps}" if can_space else "")
        )
    elif not by_the_clock and not 0.8 < ratio < 1.25:
        _log.log(
            logging.WARNING if ratio >= _MUCH_SLOWER else logging.INFO,
            f"{paces}. It is replayed packet by packet, so its bursts last "
            f"{'less long' if ratio > 1 else 'longer'} than they did; {title}.timing = true keeps "
            "its time base",
        )


def _spacing_s(trace: Trace) -> float:
    assert trace.sent_s is not None
    return float(trace.sent_s[-1]) / max(1, len(trace.lost) - 1)


def _timing(title: str, name: str, trace: Trace) -> dict[str, Any]:
    """Return the keys that hold a log's delays and time stamps, and warn of what it lacks."""
    packed: dict[str, Any] = {}
    if trace.delay_s is not None and (known := np.flatnonzero(~np.isnan(trace.delay_s))).size:
        # A packet that arrived with no delay on record gets that of its neighbours.
        delay_s = np.interp(np.arange(len(trace.lost)), known, trace.delay_s[known])
        packed |= {"delays": pack_times(delay_s * ~trace.lost), "round_trip": trace.round_trip}
    if trace.sent_s is not None and _spacing_s(trace) >= TICK_S:
        gaps_s = np.diff(np.round(trace.sent_s / TICK_S)) * TICK_S
        packed["times"] = pack_times(np.append(gaps_s, _spacing_s(trace)))
    doubt = f" ({trace.timing_doubt})" if trace.timing_doubt else ""
    if not packed:
        raise InputError(
            f"{title}.timing: {name} holds neither delays nor time stamps{doubt}. Remove the key"
        )
    if "times" not in packed:
        _log.warning("%s has no time stamps%s, so it is replayed packet by packet", name, doubt)
    if "delays" not in packed:
        _log.warning("%s has no delays%s, so what arrives is on time", name, doubt)
    return packed
