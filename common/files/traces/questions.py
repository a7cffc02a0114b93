"""What the user says of a log, and refusals that offer only keys which were tried."""

import heapq
import json
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from treeloop.common.errors import InputError
from treeloop.common.files.packet_log import Trace
from treeloop.common.files.traces.table import Column, Table

Answer = dict[str, Any]  # values for some of the `Keys`
_MOST_OFFERS, _FEWEST_TRIES, _MOST_TRIES = 12, 12, 200
_CHARACTERS_TRIED = 400_000_000  # in all tries together, which then take some seconds


class Keys(NamedTuple):
    """As in a scenario. `docs/traces.md` says what each means."""

    format: str = "auto"
    pattern: str | None = None
    stream: str | None = None
    column: str | int | Sequence[str | int] | None = None
    one: str = "auto"
    lost_values: Sequence[str | float] | None = None
    delay_column: str | int | Sequence[str | int] | None = None
    delay_unit: str | None = None
    round_trip: bool | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    period_s: float | None = None
    timing: bool = True


class Unclear(InputError):
    """A log has no sure reading. Each answer might settle that, the likeliest first."""

    def __init__(self, cause: str, answers: Iterable[Answer] = (), shown: Iterable[str] = ()):
        super().__init__(cause)
        self.answers, self.shown = list(islice(answers, 2 * _MOST_OFFERS)), list(shown)


class Log:
    """A table, with the columns that have got each role so far."""

    def __init__(self, table: Table, keys: Keys) -> None:
        self.table, self.keys = table, keys
        self.counter: Column | None = None
        self.losses: Column | None = None
        self.delays: Column | None = None  # or the stamps of the arrivals
        self.times: Column | None = None
        self.open = list(table.columns)  # those that have no role, or could have another

    def take(self, *columns: Column) -> None:
        self.open = [column for column in self.open if column not in columns]

    def reading(self) -> str:
        roles = {role: getattr(self, role) for role in ("counter", "losses", "delays", "times")}
        return self.table.form or ", ".join(f"{role} in {c}" for role, c in roles.items() if c)

    def given(self, key: str | int | Sequence[str | int] | None) -> list[Column]:
        wanted = [key] if isinstance(key, str | int) else key or []
        return [self.table.find(each) for each in wanted if each != "none"]

    def named(self, *patterns: re.Pattern[str]) -> list[Column]:
        return [column for column in self.open if column.named(*patterns)]

    @property
    def unknown(self) -> list[Column]:
        return [column for column in self.open if not column.is_harmless]

    def question(self, cause: str, answers: Iterable[Answer] = ()) -> Unclear:
        return Unclear(cause, answers, (column.overview() for column in self.table.columns[:20]))


def answered(read: Callable[[Keys], Trace], keys: Keys, characters: int) -> Trace:
    """Return `read(keys)`, or refuse with the keys that lead to a reading, and what each reads."""
    try:
        return read(keys)
    except Unclear as error:
        question = error
    tries = min(_MOST_TRIES, max(_FEWEST_TRIES, _CHARACTERS_TRIED // (characters + 1)))
    lines = [f"{question.args[0]}. It holds:", *(f"  {line}" for line in question.shown)]
    if offers := _offers(read, keys, question.answers, tries):
        lines.append("Write one of these beside `file`:")
    for outcome, answer in offers.items():
        lines += ["", f"  # {outcome}", *(f"  {key} = {_toml(answer[key])}" for key in answer)]
    raise InputError("\n".join([*lines, "", "docs/traces.md has all keys, and recipes."]))


def _offers(
    read: Callable[[Keys], Trace], keys: Keys, answers: list[Answer], tries: int
) -> dict[str, Answer]:
    """Return the keys for each outcome. Those with the fewest unlikely answers are tried first."""
    offers: dict[str, Answer] = {}
    waiting = [(min(1, place), [place], answer) for place, answer in enumerate(answers)]
    while waiting and tries and len(offers) < _MOST_OFFERS:
        unlikely, places, answer = heapq.heappop(waiting)
        tries -= 1
        try:
            offers.setdefault(read(keys._replace(**answer)).outcome(), answer)
        except Unclear as further:
            for place, more in enumerate(further.answers):
                if answer | more != answer:
                    choice = (unlikely + min(1, place), [*places, place], answer | more)
                    heapq.heappush(waiting, choice)
        except InputError:
            continue
    return offers


def _toml(value: object) -> str:
    is_pattern = isinstance(value, str) and "(?P<" in value and "'" not in value
    return f"'{value}'" if is_pattern else json.dumps(value, ensure_ascii=False)
