"""irtt's JSON, which has a record for every request, with times in nanoseconds."""

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.files.traces.columns import Table
from treeloop.common.files.traces.pattern import Trace
from treeloop.common.files.traces.timing import Timing, assemble


def is_irtt(table: Table) -> bool:
    return all(table.get(f"round_trips.{name}") for name in ("seqno", "lost"))


def from_irtt(table: Table) -> Trace:
    """Return the trace of irtt's round trips, with one-way delays if the two clocks agree."""
    seqno, fate = table.find("round_trips.seqno"), table.find("round_trips.lost")
    if seqno.whole is None or not seqno.filled.all():
        raise table.misfit(seqno, ~(seqno.numbers >= 0) | (seqno.numbers % 1 != 0))
    failed = np.strings.startswith(fate.cells, "true")
    if (odd := ~failed & (fate.cells != "false")).any():
        raise table.misfit(fate, odd)
    reading = "read as irtt's round trips"
    up, down = (np.count_nonzero(fate.cells == f"true_{way}") for way in ("up", "down"))
    if up or down:
        reading += f", with the losses of both directions ({up} known to be up, {down} down)"
    timing = Timing(_seconds(table, "delay.rtt"), round_trip=True)
    stamps = (_seconds(table, f"timestamps.client.send.{c}") for c in ("monotonic", "wall"))
    timing.sent_s = next((stamp for stamp in stamps if stamp is not None), None)
    there, back = _seconds(table, "delay.send"), _seconds(table, "delay.receive")
    if there is not None and back is not None:
        # An offset between the clocks adds to one direction what it takes from the other.
        least, most = sorted((np.nanmin(there), np.nanmin(back)))
        if least > 0 and most < 2 * least:
            timing.delay_s, timing.round_trip = there, False
            timing.notes.append("one-way delays to the server, whose clock seems to agree")
        else:
            timing.notes.append("round-trip times, as the two clocks may disagree")
    return assemble(seqno.whole - seqno.whole.min(), failed, reading, timing)


def _seconds(table: Table, name: str) -> Floats | None:
    column = table.get(f"round_trips.{name}")
    return column.numbers * 1e-9 if column and column.filled.any() else None
