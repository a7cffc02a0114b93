"""The encoder, and the erasure decoder, whose unknowns live in a ring of `WORDS` machine words."""

from common.arrays import Integers
from treeloop.kernel.arithmetic import inlined

WORDS = 4
WORD_BITS = 62
TABLE_BITS = 6


@inlined
def _parity(word: int) -> int:
    for shift in (32, 16, 8, 4):
        word ^= word >> shift
    return 0x6996 >> (word & 15) & 1


@inlined
def eliminate(
    rows: Integers, pivots: Integers, count: int, known: Integers, values: Integers
) -> int:
    """Add the equation in rows[count], whose last word is its parity. Gives the new count."""
    for w in range(WORDS):
        rows[count, WORDS] ^= _parity(rows[count, w] & values[w])
        rows[count, w] &= ~known[w]
    for r in range(count):
        if rows[count, pivots[r, 0]] & pivots[r, 1]:
            for w in range(WORDS + 1):
                rows[count, w] ^= rows[r, w]
    word = 0
    while word < WORDS and rows[count, word] == 0:
        word += 1
    if word == WORDS:
        return count
    bit = rows[count, word] & -rows[count, word]
    pivots[count, 0], pivots[count, 1] = word, bit
    for r in range(count):
        if rows[r, word] & bit:
            for w in range(WORDS + 1):
                rows[r, w] ^= rows[count, w]
    kept = 0
    for r in range(count + 1):
        word, bit, others = pivots[r, 0], pivots[r, 1], 0
        for w in range(WORDS):
            others |= rows[r, w] ^ (bit if w == word else 0)
        if others:
            for w in range(WORDS + 1):
                rows[kept, w] = rows[r, w]
            pivots[kept, 0], pivots[kept, 1] = word, bit
            kept += 1
        else:
            known[word] |= bit
            values[word] |= bit * rows[r, WORDS]
    return kept


@inlined
def encode(tables: Integers, symbols: Integers, first: int, last: int, now: int) -> int:
    """What the symbols of steps `first` to `last` add to the parity of step `now`.

    `tables[c, τ, v]` is P_τ times the symbol whose c-th group of `TABLE_BITS` bits is v.
    """
    parity = 0
    for group in range(len(tables)):
        for step in range(first, last + 1):
            value = symbols[step] >> group * TABLE_BITS & ((1 << TABLE_BITS) - 1)
            parity ^= tables[group, now - step, value]
    return parity
