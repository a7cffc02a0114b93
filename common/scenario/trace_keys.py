"""Taking a log into a scenario, and saying how it was understood."""

import logging
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from treeloop.common.arrays import Floats, steps_since
from treeloop.common.errors import InputError, blaming
from treeloop.common.files.packed_logs import TICK_S, pack_losses, pack_times
from treeloop.common.files.packet_log import (
    Trace,
    assembled,
    filled_in,
    outage_steps,
    packets_after,
)
from treeloop.common.files.traces import read_trace
from treeloop.common.files.traces.questions import Keys
from treeloop.common.limits import MAX_EVERY_STEPS
from treeloop.common.scenario.open_keys import defaulted
from treeloop.common.scenario.schema import TraceSettings

Settings = TypeVar("Settings", bound=TraceSettings)
_MUCH_SLOWER = 1.8  # from here on, most of a log's packets stand for two of the loop's or more
_ONE_GAP = 0.95  # of a log's packets
_log = logging.getLogger("treeloop")


def with_trace(title: str, settings: Settings, folder: Path, dt: float, every: int) -> Settings:
    """Read the log that the settings name, and return them with it packed in place of its file.

    The loop sends at `every` so many steps of `dt` seconds.
    """
    if settings.file is None:
        return defaulted(settings, timing=bool(settings.delays or settings.times))
    keys = {key: getattr(settings, key) for key in Keys._fields}
    keys["timing"] = settings.timing or "timing" not in settings.model_fields_set
    with blaming(f"{title}.file"):
        trace = read_trace(folder / settings.file, **keys)
    name, packed = Path(settings.file).name, _timing(trace) if keys["timing"] else {}
    _log.info("trace %s: %s", name, _described(trace))
    if steps_since(~trace.lost).max() > _ONE_GAP * len(trace.lost):
        _log.warning("trace %s may be misread: one gap holds nearly all of it", name)
    if settings.timing and not packed:
        raise InputError(f"{title}.timing: {name} holds neither delays nor times. Remove the key")
    if "times" in packed:
        _warn_of_a_slow_log(title, trace, dt, every)
    taken = dict.fromkeys(("file", "delays", "times", "round_trip")) | packed
    settings = settings.model_copy(update=taken | {"losses": pack_losses(trace.lost)})
    return defaulted(settings, timing=bool(packed))


def trace(
    *,
    lost: ArrayLike | None = None,
    delay_s: ArrayLike | None = None,
    sent_s: ArrayLike | None = None,
    round_trip: bool = False,
) -> dict[str, Any]:
    """Return a `[channel]` or `[command]` table that replays a log, from an entry for each packet.

    Args:
        lost: whether it was lost. Without this, a delay of NaN is a loss, and a hole in the times
            that is far longer than their usual spacing is an outage.
        delay_s: its delay in seconds, or NaN.
        sent_s: when it was sent, in seconds from any origin, or NaN.
        round_trip: whether the delays are there and back.

    >>> import treeloop
    >>> table = trace(delay_s=[0.01, float("nan"), 0.02, 0.01], sent_s=[0, 0.1, 0.2, 0.3])
    >>> treeloop.simulate("scalar", {"channel": table}, steps=8).summary["outcome"]
    'holds'
    """
    arrays = {"lost": lost, "delay_s": delay_s, "sent_s": sent_s}
    given = {name: _vector(name, each) for name, each in arrays.items() if each is not None}
    if len({len(each) for each in given.values()}) != 1:
        raise InputError("give any of lost, delay_s and sent_s, all of one length")
    delays, times = given.get("delay_s"), filled_in(given.get("sent_s"))
    packets = np.arange(len(next(iter(given.values()))))
    flags = given.get("lost", packets < 0 if delays is None else np.isnan(delays))
    if not np.isin(flags, (0, 1)).all():
        raise InputError("lost: must hold only True and False, or 1 and 0")
    if delays is not None and (delays[flags == 0] < 0).any():
        raise InputError("delay_s: some are negative. Write NaN for a lost packet")
    if "sent_s" in given and (times is None or (np.diff(given["sent_s"]) < 0).any()):
        raise InputError("sent_s: must rise. Sort the packets by their time of sending")
    if lost is None and times is not None:
        packets = packets_after(outage_steps(np.diff(times)))
    log = assembled(packets, flags == 1, delays, times, round_trip)
    return {"losses": pack_losses(log.lost)} | _timing(log)


def _vector(name: str, values: ArrayLike) -> Floats:
    try:
        is_of_numbers = np.asarray(values).dtype.kind not in "mM"  # their unit would get lost
        vector = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        is_of_numbers = False
    if not is_of_numbers or vector.ndim != 1 or not len(vector) or np.isinf(vector).any():
        raise InputError(f"{name}: must be one row of plain numbers, with times in seconds")
    return vector


def _described(trace: Trace) -> str:
    lost = trace.lost
    bursts = np.count_nonzero(np.diff(lost, prepend=False) & lost)
    losses = f"loss rate {lost.mean():.4f}, mean burst {lost.sum() / max(1, bursts):.2f}"
    return f"{trace.outcome()}; {losses}; read as {trace.reading}"


def _warn_of_a_slow_log(title: str, trace: Trace, dt: float, every: int) -> None:
    """Say what it means if the log's packets are much further apart than the loop's."""
    spacing_s = trace.spacing_s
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


def _timing(trace: Trace) -> dict[str, Any]:
    """Return the keys that hold a log's delays and time stamps, as far as it has any."""
    packed: dict[str, Any] = {}
    if trace.delay_s is not None and (known := np.flatnonzero(~np.isnan(trace.delay_s))).size:
        # A packet that arrived with no delay on record gets that of its neighbours.
        delay_s = np.interp(np.arange(len(trace.lost)), known, trace.delay_s[known])
        packed |= {"delays": pack_times(delay_s * ~trace.lost), "round_trip": trace.round_trip}
    if trace.sent_s is not None and trace.spacing_s >= TICK_S:
        gaps_s = np.diff(np.round(trace.sent_s / TICK_S)) * TICK_S
        packed["times"] = pack_times(np.append(gaps_s, trace.spacing_s))
    return packed
