"""Tables whose rows sum up many packets each, and so hold no pattern."""

import numpy as np

from common.errors import InputError
from common.files.traces import names
from common.files.traces.columns import Column, listing
from common.files.traces.timing import epoch_unit_s


def refuse_counts(columns: list[Column]) -> None:
    """Refuse a table with columns that count packets sent, received or lost."""
    counts = [c for c in columns if c.named(names.TOTAL) and not epoch_unit_s(c)]
    _refuse([c for c in counts if c.whole is not None and c.whole.max() > 1])


def refuse_rates(columns: list[Column]) -> None:
    """Refuse a table with loss rates other than 0% and 100%, which are not one packet's."""
    rates = [c for c in columns if c.named(names.LOSS) and not c.named(names.SIGNAL)]
    rates = [c for c in rates if "path" not in c.words]
    _refuse([c for c in rates if not np.isin(c.numbers[c.filled], (0, 1, 100)).all()])


def _refuse(totals: list[Column]) -> None:
    if totals:
        raise InputError(
            f"holds totals ({listing(column.key for column in totals)}), which do not say which "
            "packets were lost. Log a row for each packet, or give the loss rate to a channel of "
            "another kind"
        )
