"""Taking a log into a scenario, and saying how it was understood."""

import logging
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from common.errors import InputError, blaming
from common.files.packed_times import TICK_S, pack_times
from common.files.traces import read_trace
from common.files.traces.pattern import Trace, pack_losses
from common.scenario.schema import TraceSettings

Settings = TypeVar("Settings", bound=TraceSettings)
_log = logging.getLogger("treeloop")


def with_trace(title: str, settings: Settings, folder: Path, dt: float) -> Settings:
    """Read the log that the settings name, and return them with it packed in place of its file."""
    if settings.file is None:
        return settings
    name, keys = Path(settings.file).name, (settings.column, settings.one, settings.stream)
    try:
        with blaming(f"{title}.file"):
            trace = read_trace(folder / settings.file, settings.format, *keys)
    except InputError as error:
        raise InputError(str(error).replace("channel.", f"{title}.")) from None
    _log.info("trace %s: %s", name, trace.describe().replace("channel.", f"{title}."))
    if not 0 < trace.loss_rate <= 0.5:
        _log.warning(
            f"a loss rate of {trace.loss_rate:.0%} is unusual. If the trace was misread, set "
            f"{title}.column, {title}.format or {title}.one"
        )
    taken: dict[str, Any] = dict.fromkeys(("file", "delays", "times", "round_trip"))
    if settings.timing:
        taken |= _timing(title, name, trace)
    elif trace.delay_s is not None and (late := int((trace.delay_s >= dt).sum())):
        _log.warning(
            f"{late:,} packets were later than a step of {dt:g} s (up to "
            f"{np.nanmax(trace.delay_s):.3g} s), and are replayed as on time. "
            f"{title}.timing = true replays their delays"
        )
    elif trace.sent_s is not None and not 0.8 < (ratio := _spacing_s(trace) / dt) < 1.25:
        _log.info(
            f"the log has a packet every {ratio * dt:.3g} s, and a step lasts {dt:g} s. It is "
            f"replayed packet by packet; {title}.timing = true keeps its time base"
        )
    return settings.model_copy(update=taken | {"losses": pack_losses(trace.lost)})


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
