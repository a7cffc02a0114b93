"""The keys that say how to read a log, and refusals that suggest only keys which were tried."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from treeloop.common.errors import InputError
from treeloop.common.files.text import excerpt
from treeloop.common.files.traces.pattern import Trace

Change = dict[str, Any]  # of some of the `Keys`
_MOST_OFFERS, _MOST_KEYS_AT_ONCE = 8, 3
_ROWS_TRIED = 4_000_000  # in all tries together, which then take some seconds


class Keys(NamedTuple):
    """What the user says of a log, as in a scenario."""

    format: str = "auto"
    column: str | int | None = None
    one: str = "auto"
    stream: str | None = None
    period_s: float | None = None
    delay_column: str | int | None = None


class Unclear(InputError):
    """A log has no sure reading. Each of `tries` might settle that, and is yet to be tried."""

    def __init__(self, cause: str, tries: Iterable[Change] = ()) -> None:
        super().__init__(cause)
        self.tries = list(islice(tries, 3 * _MOST_OFFERS))


def advised(read: Callable[[Keys], Trace], keys: Keys, rows: int) -> Trace:
    """Return `read(keys)`, or refuse with the further keys that work, and what each would read.

    A reading with doubts is offered only for want of another, and if the cause has told them.
    """
    try:
        return read(keys)
    except Unclear as error:
        budget = iter(range(min(60, max(3, _ROWS_TRIED // (rows + 1)))))
        tried, cause = list(_tried(read, keys, {}, error.tries, budget)), error.args[0]
    found = [(change, trace) for change, trace in tried if isinstance(trace, Trace)]
    # With enough keys anything reads as a log, of almost nothing but losses.
    found = [(c, t) for c, t in found if t.loss_rate < 0.8 or (len(c) == 1 and "*" not in str(c))]
    offers = [each for each in found if not each[1].doubts]
    offers = offers or [each for each in found if all(doubt in cause for doubt in each[1].doubts)]
    deeper = {why for _, why in tried if isinstance(why, str)} - {cause}
    advice = f"No key helps, since then: {deeper.pop()}" if len(deeper) == 1 else "No key helps"
    advice = "No key that was tried helps" if next(budget, None) is None else advice
    offers = sorted(offers, key=lambda each: len(each[0]))[:_MOST_OFFERS]
    raise Unclear(f"{cause}. {_worded(offers) if offers else advice}")


def _tried(
    read: Callable[[Keys], Trace],
    keys: Keys,
    before: Change,
    tries: list[Change],
    budget: Iterator[int],
) -> Iterator[tuple[Change, Trace | str]]:
    """Yield each change with its trace or its refusal. Those that need a further key come last."""
    unsettled, now = [], keys._replace(**before)
    for further, _ in zip(tries, budget, strict=False):
        change = before | further
        if "stream" in further and now.stream:
            if further["stream"].partition("=")[0] + "=" in now.stream:
                continue
            change["stream"] = f"{now.stream},{further['stream']}"
        try:
            if keys._replace(**change) != now:
                yield change, read(keys._replace(**change))
        except InputError as error:
            unsettled.append((change, getattr(error, "tries", [])))
            yield change, error.args[0]
    for change, more in unsettled:
        if len(change) < _MOST_KEYS_AT_ONCE:
            yield from _tried(read, keys, change, more, budget)


def _worded(offers: list[tuple[Change, Trace]]) -> str:
    def setting(key: str, value: object) -> str:
        is_name = isinstance(value, str) and key in ("column", "stream", "delay_column")
        return f"channel.{key} " + (
            f"to {excerpt(value, 200)}" if is_name else f"= {json.dumps(value)}"
        )

    if all(list(change) == ["stream"] for change, _ in offers):
        choices = (f"{excerpt(each['stream'], 200)} ({trace.counts})" for each, trace in offers)
        return f"Set channel.stream to one of {', '.join(choices)}"
    return "Set " + ". Or set ".join(
        f"{' and '.join(setting(*item) for item in change.items())}, which gives {trace.counts}: "
        + re.sub(r" \(by .*|;.*", "", trace.reading)
        for change, trace in offers
    )
