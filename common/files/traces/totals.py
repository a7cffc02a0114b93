"""Tables whose rows sum up many packets each, and so do not say which ones were lost."""

import numpy as np

from treeloop.common.files.traces import names
from treeloop.common.files.traces.columns import Column, Table, listing
from treeloop.common.files.traces.counters import has_holes, rises
from treeloop.common.files.traces.timing import delays_of, epoch_unit_s

INSTEAD = (
    "which do not say which packets were lost. Measure with irtt or ping, or give the loss rate "
    "to a channel of another kind"
)


def sums_in(table: Table, is_numbered: bool) -> tuple[str | None, bool]:
    """Return why the rows look like sums, or None, and whether that is sure.

    Rates, running counts and a growing delay can also stand beside each packet's number.
    """
    numeric = [c for c in table.columns if c.filled.any() and not epoch_unit_s(c)]
    whole = {c: c.whole for c in numeric if c.named(names.TOTAL) and c.whole is not None}
    counts = [c for c, values in whole.items() if values.max() > 1]
    rates = [c for c in numeric if c.named(names.RATE) and not c.named(names.SIGNAL)]
    rates = [c for c in rates if not np.isin(c.numbers[c.filled], (0, 1, 100)).all()]
    if totals := list(dict.fromkeys(column.key for column in counts + rates)):
        varies = any(np.ptp(whole[c]) and not rises(whole[c]) for c in counts)
        has_gaps = any(has_holes(c.numbers) for c in numeric if c.named(names.SEQUENCE))
        is_sure = varies and len(totals) > 1 + is_numbered and not has_gaps
        return f"holds totals ({listing(totals)}), {INSTEAD}", is_sure
    steps = {c: np.diff(c.numbers) for c in numeric if c.filled.all() and len(table) >= 8}
    rising = [c for c in steps if steps[c].min() >= 0 and np.mean(steps[c] > 0) > 0.5]
    has_edges = len(numeric) <= 3 and any(np.ptp(steps[c]) < steps[c].max() / 50 for c in rising)
    hills = [c for c in steps if has_edges and _is_hill(c) and not c.named(names.SIGNAL)]
    rest = set(numeric) - {*rising, *hills}
    has_packets = any(c.named(names.DELAY) or names.names_a_fate(c.name) for c in rest)
    is_sure = any(c.named(names.BINS) for c in rising) or (bool(hills) and not has_packets)
    if not is_numbered and (is_sure or set(rising) & set(delays_of(table))):
        return f"holds a histogram's bins or sorted delays, {INSTEAD}", is_sure
    return None, False


def _is_hill(column: Column) -> bool:
    """Return whether a column goes smoothly up to a peak, and then down to almost nothing."""
    values, steps = column.numbers, np.abs(np.diff(column.numbers))
    is_smooth = steps.sum() < 3 * values.max() and steps.max() < 0.75 * values.max()
    return bool(is_smooth and values.min() >= 0 and values[-1] < values.max() / 10)
