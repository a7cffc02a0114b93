"""Incremental Gaussian elimination over GF(2), one integer per equation."""


class LinearSystem:
    """Equations on the bits of one unknown integer, kept in reduced row echelon form.

    An equation's pivot is its lowest bit. A bit is determined exactly when some row has no other,
    and it then moves from the rows into `known`.

    >>> system = LinearSystem()
    >>> _ = system.add(0b11, 1), system.add(0b10, 1)
    >>> bin(system.known), bin(system.values)
    ('0b11', '0b10')
    """

    def __init__(self) -> None:
        self.known = self.values = 0  # a mask of the determined bits, and their values
        # Keyed by the pivot's position. Bit 0 of a row is its right-hand side, so the unknown's
        # bit i sits at i + 1.
        self._rows: dict[int, int] = {}
        self._pivots = 0

    def shift(self, count: int) -> None:
        """Make room for `count` new unknowns in the lowest bits."""
        self.known <<= count
        self.values <<= count
        if rows := self._rows.items():
            self._pivots <<= count
            self._rows = {pivot + count: (row >> 1) << (count + 1) | row & 1 for pivot, row in rows}

    def forget(self, width: int) -> None:
        """Drop the bits from `width` up, which must all be known."""
        mask = (1 << width) - 1
        self.known &= mask
        self.values &= mask

    def add(self, mask: int, parity: int) -> int:
        """State the parity of the bits in `mask`. Return the new pivot, or −1 if none."""
        rows = self._rows
        parity ^= (mask & self.values).bit_count() & 1
        mask &= ~self.known
        row = mask << 1 | parity
        touched = mask & self._pivots
        while touched:
            position = touched.bit_length() - 1
            row ^= rows[position]
            touched ^= 1 << position
        mask = row >> 1
        if not mask:
            return -1
        bit = mask & -mask
        pivot, marker = bit.bit_length() - 1, bit << 1
        rows[pivot] = 0
        self._pivots |= bit
        for position, other in [*rows.items()]:
            if other & marker or position == pivot:
                rows[position] = other = other ^ row
                if other.bit_length() == position + 2:
                    self.values |= (rows.pop(position) & 1) << position
                    self.known |= 1 << position
                    self._pivots ^= 1 << position
        return pivot

    def add_known(self, mask: int, values: int) -> int:
        """State the bits in `mask` outright. Return the highest new pivot, or −1."""
        mask &= ~self.known
        if not self._rows:
            self.known |= mask
            self.values |= values & mask
            return mask.bit_length() - 1
        highest = -1
        while mask:
            bit = mask & -mask
            highest = max(highest, self.add(bit, int(values & bit != 0)))
            mask ^= bit
        return highest

    def equations(self, low: int, count: int) -> list[tuple[int, int]]:
        """Return the equations, as (mask, parity), with a pivot in `count` bits from `low`."""
        found = []
        for position in range(low, low + count):
            if position in self._rows:
                found.append((self._rows[position] >> 1, self._rows[position] & 1))
            elif self.known >> position & 1:
                found.append((1 << position, self.values >> position & 1))
        return found
