"""Figures as text."""

from treeloop.scoring.summary import Interval


def number(value: float | None, missing: str = "–") -> str:
    if value is None:
        return missing
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def rounded(value: float | None, missing: str = "–", zeros: bool = True) -> str:
    """Return a number with three digits, for a table.

    >>> [rounded(value) for value in (1, 12.34, 123.4, 4321.0, 2.5e7)]
    ['1.00', '12.3', '123', '4321', '2.5e7']
    """
    if value is None:
        return missing
    if 99.95 <= abs(value) < 1e5:
        return f"{value:.0f}"
    if abs(value) >= 1e5:
        return f"{value:.1e}".replace("e+0", "e").replace("e+", "e")
    return f"{value:#.3g}" if zeros and value else f"{value:.3g}"


def percent(share: float) -> str:
    """Return a share with two digits, or three from 10% on.

    >>> [percent(share) for share in (0, 0.00997, 0.081, 0.1944, 2.5)]
    ['0%', '1%', '8.1%', '19.4%', '250%']
    """
    digits = 3 if share >= 0.1 else 2
    return f"{float(f'{100 * share:.{digits}g}'):g}%"


def with_interval(value: float | None, interval: Interval, missing: str) -> str:
    if value is None or not interval:
        return number(value, missing)
    return f"{number(value)} ({number(interval[0], '∞')} to {number(interval[1], '∞')})"
