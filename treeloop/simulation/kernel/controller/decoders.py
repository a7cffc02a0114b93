"""`ErasureDecoder` with its `LinearSystem`, and `BlockDecoder`: which bits are determined.

A step's k unknowns take `words` machine words, and word w of the run has the slot w & last. As in
the engine, a pivot is the lowest bit of the newest step, so the reduced equations are the same.
Only the steps that send are counted, except by `now` and `due`, which are the plant's steps.
"""

from typing import Annotated

import numpy as np

from treeloop.common.arrays import Flags, Floats, Integers

from ..compiling.pipeline import part
from ..structs import RING, SIDE, WORD_BITS

MOST_ROWS = 8192 + 512


class Decoder:
    """The code's sizes, the bits that are still unknown, and the reduced equations on them."""

    last: int
    n: int
    k: int
    words: int
    tree: bool
    every: int
    patience: int
    max_lag: int
    max_memory: int
    prefix: int
    newest_decoded: int
    sent: Annotated[Integers, np.int64, (RING, SIDE)]  # each step's symbol, to read once decoded
    floats: Annotated[Floats, np.float64, (RING, SIDE)]  # the same for plain packets
    history: int  # of a plain packet
    base: Annotated[Integers, np.int64, RING]  # of each step's packet
    arrived: Annotated[Integers, np.int64, RING]
    unknown: Annotated[Integers, np.int64, RING]  # by word
    count: int
    rows: Annotated[Integers, np.int64, (MOST_ROWS, RING + 1)]  # valid up to their pivot's word
    pivot_word: Annotated[Integers, np.int64, MOST_ROWS]
    pivot_bit: Annotated[Integers, np.int64, MOST_ROWS]


@part
def is_decoded(decoder: Decoder, step: int) -> bool:
    unknown = 0
    for word in range(step * decoder.words, (step + 1) * decoder.words):
        unknown |= decoder.unknown[word & decoder.last]
    return unknown == 0


@part
def _word_of(decoder: Decoder, step: int, piece: int) -> int:
    """Return the word that holds this piece of a step. Its lowest bits are in its last word."""
    return (step + 1) * decoder.words - 1 - piece


@part
def _release(decoder: Decoder, first: int) -> None:
    """Mark as known each bit whose row has no other bit, and remove that row."""
    rows, row = decoder.rows, 0
    while row < decoder.count:
        word, bit = decoder.pivot_word[row], decoder.pivot_bit[row]
        others = rows[row, word & decoder.last] ^ bit
        for older in range(first, word):
            others |= rows[row, older & decoder.last]
        if others:
            row += 1
            continue
        decoder.unknown[word & decoder.last] ^= bit
        decoder.count = last = decoder.count - 1
        for each in range(first, decoder.pivot_word[last] + 1):
            rows[row, each & decoder.last] = rows[last, each & decoder.last]
        decoder.pivot_word[row] = decoder.pivot_word[last]
        decoder.pivot_bit[row] = decoder.pivot_bit[last]


@part
def _add(decoder: Decoder, first: int, last: int) -> int:
    """Take in the row after the others, on words `first` to `last`. Return its pivot's, or −1."""
    rows, new = decoder.rows, decoder.count
    for row in range(new):
        word = decoder.pivot_word[row]
        if word <= last and rows[new, word & decoder.last] & decoder.pivot_bit[row]:
            for each in range(first, word + 1):
                rows[new, each & decoder.last] ^= rows[row, each & decoder.last]
    while last >= first and not rows[new, last & decoder.last]:
        last -= 1
    if last < first:
        return -1
    bit = rows[new, last & decoder.last] & -rows[new, last & decoder.last]
    for row in range(new):
        if decoder.pivot_word[row] >= last and rows[row, last & decoder.last] & bit:
            for each in range(first, last + 1):
                rows[row, each & decoder.last] ^= rows[new, each & decoder.last]
    decoder.pivot_word[new], decoder.pivot_bit[new], decoder.count = last, bit, new + 1
    return last


@part
def _absorb_source(decoder: Decoder, step: int, oldest: int, erased: Flags) -> int:
    """Take in a packet's source bits. Return the earliest step with news, or else `step` + 1."""
    changed, first = step + 1, oldest * decoder.words
    untouched = True  # by any row
    for row in range(decoder.count):
        untouched &= decoder.pivot_word[row] < step * decoder.words
    for i in range(decoder.k):
        word, bit = _word_of(decoder, step, i // WORD_BITS), 1 << i % WORD_BITS
        if erased[i] or not decoder.unknown[word & decoder.last] & bit:
            continue
        if untouched:
            decoder.unknown[word & decoder.last] ^= bit
            changed = step
            continue
        for each in range(first, word + 1):
            decoder.rows[decoder.count, each & decoder.last] = bit if each == word else 0
        pivot = _add(decoder, first, word)
        changed = min(changed, pivot // decoder.words) if pivot >= 0 else changed
    _release(decoder, first)
    return changed


@part
def _absorb(decoder: Decoder, blocks: Integers, step: int, oldest: int, erased: Flags) -> int:
    """Take in a packet, and return the earliest step with news.

    `blocks[τ, i]` is row i of P_τ. The steps before `oldest` are settled.
    """
    changed, first = _absorb_source(decoder, step, oldest, erased), oldest * decoder.words
    base, last = decoder.base[step & decoder.last], (step + 1) * decoder.words - 1
    open_bits = -decoder.count
    for word in range(first, last + 1):
        unknown = decoder.unknown[word & decoder.last]
        while unknown:
            unknown, open_bits = unknown & (unknown - 1), open_bits + 1
    for row in range(decoder.count):
        open_bits += decoder.pivot_word[row] > last
    for i in range(decoder.n - decoder.k):
        if not open_bits:
            break
        if erased[decoder.k + i]:
            continue
        for when in range(oldest, step + 1):
            for piece in range(decoder.words):
                slot = _word_of(decoder, when, piece) & decoder.last
                mask = blocks[step - when, i, piece] if when >= base else 0
                decoder.rows[decoder.count, slot] = mask & decoder.unknown[slot]
        pivot = _add(decoder, first, last)
        if pivot >= 0:
            changed, open_bits = min(changed, pivot // decoder.words), open_bits - 1
    _release(decoder, first)
    return changed


@part
def newest_header(decoder: Decoder, now: int, due: Integers, silent: Flags, before: int) -> int:
    """Return the newest step whose header has arrived by `now`, given that of a step `before`."""
    step = now // decoder.every
    for sent in range(max(0, step - decoder.patience), step + 1):
        if due[sent] == now and not silent[sent * decoder.every]:
            before = max(before, sent * decoder.every)
    return before


@part
def advance_plain(decoder: Decoder, now: int, erased: Flags, due: Integers, silent: Flags) -> int:
    """Take in the plain packets that are `due` `now`, and return the earliest with news."""
    changed = step = now // decoder.every
    if not now % decoder.every:
        decoder.unknown[step & decoder.last], decoder.arrived[step & decoder.last] = 1, False
    for sent in range(max(0, step - decoder.patience), step + 1):
        whole = due[sent] == now and not silent[sent * decoder.every]
        for i in range(decoder.n if whole else 0):
            whole &= not erased[sent, i]
        if not whole:
            continue
        decoder.newest_decoded = max(decoder.newest_decoded, sent)
        for when in range(max(0, sent - decoder.history), sent + 1):
            if not decoder.arrived[when & decoder.last]:
                decoder.unknown[when & decoder.last], decoder.arrived[when & decoder.last] = 0, True
                changed = min(changed, when)
    decoder.prefix = step + 1
    return changed


@part
def advance(decoder: Decoder, blocks: Integers, now: int, erased: Flags, due: Integers) -> int:
    """Take in the packets that are `due` `now`, and return the earliest step with news."""
    changed = step = now // decoder.every
    if not now % decoder.every:
        for piece in range(decoder.words):
            bits = min(WORD_BITS, decoder.k - piece * WORD_BITS)
            decoder.unknown[_word_of(decoder, step, piece) & decoder.last] = (1 << bits) - 1
        decoder.arrived[step & decoder.last] = False
    unsettled = decoder.prefix if decoder.tree else 0
    for sent in range(max(unsettled, step - decoder.patience), step + 1):
        if due[sent] != now:
            continue
        decoder.arrived[sent & decoder.last] = True
        news = _absorb(decoder, blocks, sent, unsettled if decoder.tree else sent, erased[sent])
        if decoder.tree:
            changed = min(changed, news if news <= sent else step)
        else:
            changed, decoder.count = min(changed, sent), 0
            if is_decoded(decoder, sent):
                decoder.newest_decoded = max(decoder.newest_decoded, sent)
    while decoder.prefix <= step and (not decoder.tree or is_decoded(decoder, decoder.prefix)):
        decoder.prefix += 1
    if decoder.tree:
        decoder.newest_decoded = decoder.prefix - 1
    return changed
