"""What the user calls each state, output and input."""

from collections.abc import Sequence
from typing import NamedTuple


class Label(NamedTuple):
    name: str
    unit: str

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def at(self, value: str) -> str:
        """Return the name with a value, as in "pressure 3 bar"."""
        return f"{self.name} {value} {self.unit}".rstrip()


def labelled(
    letter: str, count: int, names: Sequence[str] | None, units: Sequence[str] | None
) -> tuple[Label, ...]:
    """Return a label for each component. One without a name gets the letter and its number."""
    pairs = zip(names or [""] * count, units or [""] * count, strict=True)
    return tuple(Label(name or f"{letter}{i}", unit) for i, (name, unit) in enumerate(pairs, 1))


def by_name(**kinds: Sequence[Label]) -> dict[str, tuple[str, Label]]:
    """Return each label with its kind. A name that is taken gets its kind added."""
    found: dict[str, tuple[str, Label]] = {}
    for kind, labels in kinds.items():
        for name, unit in labels:
            while name in found:
                name += f" ({kind})"
            found[name] = kind, Label(name, unit)
    return found
