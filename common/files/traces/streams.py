"""Several streams in one log. Read together, each one's numbers would fill the others' gaps."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import numpy as np

from treeloop.common.arrays import Integers
from treeloop.common.errors import InputError
from treeloop.common.files.text import excerpt
from treeloop.common.files.traces import names
from treeloop.common.files.traces.advice import Unclear
from treeloop.common.files.traces.columns import Column, Table, listing
from treeloop.common.files.traces.counters import modulus_of, steps_of

_FEW_STREAMS = 8
_MOST_KEYS = 24
_MOST_PAIRED_KEYS = 5


def pick(table: Table, stream: str | None) -> tuple[Table, set[int]]:
    """Return the rows that `COLUMN=VALUE,...` keeps, and the positions of the columns it names."""
    parts = (each.partition("=") for each in re.split(r",(?=[^,=]+=)", stream or "") if stream)
    wanted = {key.strip(): value.strip() if equals else None for key, equals, value in parts}
    settled = set()
    for key, value in wanted.items():
        if value is None:
            raise InputError(f'channel.stream is {excerpt(stream)}, not "COLUMN=VALUE"')
        column = table.find(key, "channel.stream")
        settled.add(column.position)
        if value != "*":
            cells = dict.fromkeys(column.cells.tolist())
            same = (
                [value]
                if value in cells
                else [c for c in cells if c.casefold() == value.casefold()]
            )
            if not same:
                raise InputError(f"{column} never holds {excerpt(value)}, only {listing(cells)}")
            table = table.keep(column.cells == same[0])
    return table, settled


def several(keys: Sequence[Column], codes: Integers, why: str = "") -> Unclear:
    """Return the error that tries each stream, the longest first, and then all as one."""
    _, firsts, sizes = np.unique(codes, return_index=True, return_counts=True)
    chosen = [[key.cells[firsts[i]] for key in keys] for i in np.lexsort((firsts, -sizes))[:7]]
    conditions = (zip(keys, each, strict=True) for each in [*chosen, "*" * len(keys)])
    return Unclear(
        f"{' with '.join(map(str, keys))} names {len(sizes)} senders or streams{why}",
        ({"stream": ",".join(f"{key.key}={cell}" for key, cell in each)} for each in conditions),
    )


def sessions(table: Table, counter: Column, settled: set[int]) -> list[int]:
    """Return where one sender's count starts anew, as a column of sessions shows, if any does."""
    falls = np.flatnonzero(np.diff(counter.numbers[counter.filled]) < 0)
    keys = keys_of(table, {counter.position}) if len(falls) else []
    marks = [key for key in keys if key.named(names.SESSION) or key.position in settled]
    if not any(key.named(names.SENDER) for key in keys if key not in marks):
        for _, codes in islice(_groupings(marks), len(marks)):
            changes = np.flatnonzero(np.diff(codes[counter.filled]))
            if len(changes) < len(np.unique(codes)) and np.isin(changes, falls).any():
                return list(np.intersect1d(changes, falls) + 1)
    return []


def has_gateways(table: Table) -> bool:
    """Return whether a packet may have a row for each gateway that heard it."""
    return any(column.named(names.GATEWAY, names.UPLINKS) for column in table.columns)


def keys_of(table: Table, settled: set[int]) -> list[Column]:
    """Return the columns that could tell streams apart, those named for senders first."""
    keys = [
        column
        for column in table.columns
        if column.position not in settled
        and not column.named(names.SIGNAL, names.RETRY, names.GATEWAY, names.DELAY, names.TIME)
        and column.categories
        and 1 < len(column.categories[0]) <= len(table) // 2
    ]
    return sorted(keys, key=lambda key: not key.named(names.SENDER))[:_MOST_KEYS]


def _groupings(keys: list[Column]) -> Iterator[tuple[tuple[Column, ...], Integers]]:
    coded = [(key, key.categories[1]) for key in keys if key.categories]
    for key, codes in coded:
        yield (key,), codes
    for (first, high), (second, low) in combinations(coded[:_MOST_PAIRED_KEYS], 2):
        yield (first, second), high * (low.max() + 1) + low


def refuse_mixed_counts(table: Table, counter: Column, settled: set[int]) -> None:
    """Refuse a disordered counter if grouping the rows by some column puts it in order."""
    numbers = counter.whole
    if numbers is None or len(numbers) < 4:
        return
    steps = np.diff(numbers)
    if steps.min() > 0 and steps.max() <= 32:
        return
    best: tuple[float, tuple[Column, ...], Integers] | None = None
    candidates = keys_of(table, settled | {counter.position})
    if steps.min() >= 0 and has_gateways(table):
        candidates = [key for key in candidates if key.named(names.SENDER)]
    for keys, codes in _groupings(candidates):
        if best and len(keys) > len(best[1]):
            break
        by_name = all(key.named(names.SENDER) for key in keys)
        score = _order_within(numbers, codes[counter.filled], by_name, counter)
        if score and (not best or score + by_name > best[0]):
            best = score + by_name, keys, codes
    if best:
        keys = tuple(map(table.keep(counter.filled).at, best[1]))
        raise several(keys, best[2][counter.filled], f", and {counter} mixes their counts")


def _order_within(numbers: Integers, codes: Integers, by_name: bool, counter: Column) -> float:
    """Return the share of steps by one within the groups, or 0 unless each counts for itself."""
    order = np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")
    same = np.diff(codes[order]) == 0
    if same.all() or 2 * np.count_nonzero(same) < len(numbers):
        return 0.0
    # A wrap where the sender changes is none. Elsewhere the key may be the counter's high byte.
    together = np.diff(numbers) if by_name or modulus_of(numbers) < 256 else steps_of(numbers)
    apart = steps_of(numbers[order])[same]
    leap = max(32, 8 * int(np.quantile(np.abs(apart), 0.9)), 0 if by_name else len(numbers))
    changes = np.diff(codes) != 0
    before, after = _disorder(together[changes], leap), _disorder(apart, leap)
    ones = float(np.mean(apart == 1))
    named = counter.named(names.SEQUENCE, names.NUMBERING)
    explained = apart.min() > 0 >= together.min() and codes.max() < _FEW_STREAMS
    if before < (1 if by_name or explained else 3) or np.mean(apart > 0) < (0.6 if named else 0.8):
        return 0.0
    if not by_name and 8 * len(np.unique(codes)) > len(codes) and not (together <= 0).any():
        return 0.0  # a coarse clock moves on at every long gap
    if ones > max(0.3, 1.15 * np.mean(together == 1)) and before > after / 2 and named:
        return ones  # each count may have faults of its own
    if (2 * after > before and not explained) or _share_one_count(together, codes):
        return 0.0
    if by_name or explained:
        return ones + 1e-9
    return ones if ones >= max(0.15 if named else 0.3, 0.6 * np.mean(together == 1)) else 0.0


def _share_one_count(steps: Integers, codes: Integers) -> bool:
    """Return whether the groups have far fewer numbers in common than separate counts would."""
    numbers = np.cumsum(np.append(0, steps))
    _, firsts, groups = np.unique(codes, return_index=True, return_inverse=True)
    lasts = len(codes) - 1 - np.unique(codes[::-1], return_index=True)[1]
    # Stretches in which the same groups are active, and the share of numbers that each one uses.
    edges = np.unique([*numbers[firsts], *(numbers[lasts] + 1)])
    edges = np.union1d(edges[:: len(edges) // 256 + 1], [numbers.min(), numbers.max() + 1])
    widths, stretches = np.diff(edges), np.searchsorted(edges, numbers, side="right") - 1
    used = np.bincount(groups * len(widths) + stretches, minlength=len(firsts) * len(widths))
    shares = np.minimum(used.reshape(-1, len(widths)) / widths, 1)
    expected = max(0.0, float(widths @ (shares.sum(axis=0) - 1 + (1 - shares).prod(axis=0))))
    repeats = len(numbers) - 1 - np.count_nonzero(np.diff(np.sort(numbers)))
    return bool(repeats < min(0.35 * expected, expected - 2 * np.sqrt(expected)))


def _disorder(steps: Integers, leap: int) -> int:
    return int(np.count_nonzero(steps <= 0) + 3 * np.count_nonzero(np.abs(steps) > leap))


def refuse_mixed_rows(table: Table, settled: set[int], by_name: bool = False) -> None:
    """Refuse a log without a counter if a column names several senders, or takes turns."""
    for key in keys_of(table, settled):
        if key.categories:
            cells, codes = key.categories
            in_turn = len(codes) >= 6 * len(cells) and (codes[len(cells) :] == codes[: -len(cells)])
            if key.named(names.SENDER) or (np.all(in_turn) and not by_name):
                raise several([key], codes)
