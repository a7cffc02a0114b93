"""What `margins` gives back."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from treeloop.common.errors import InputError
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.outcome import Outcome
from treeloop.scoring.summary import FORMAT, Summary
from treeloop.studies.margins.search import Margin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEYS = ("delay_s", "loss", "burst", "outage_s", "dt")


class Point(NamedTuple):
    """On the edge of the region: the further delay that holds at a loss rate."""

    delay_s: float
    loss: float


@dataclass(frozen=True, repr=False, eq=False)
class Margins:
    """What `margins` returns. A margin is None where it does not apply, or the loop fails today.

    Attributes:
        scenario: the one that was asked about.
        summary: how it fares as it is.
        evidence: by the name of each margin, what it rests on, or why there is none.

    >>> import treeloop
    >>> found = treeloop.margins("scalar", {"channel.p": 0.95}, runs=5)
    >>> found.outcome, found.delay_s
    ('loses the plant', None)
    """

    scenario: Scenario
    summary: Summary
    evidence: dict[str, Margin | str]
    _edge: Callable[[], Iterable[Point]]

    @property
    def outcome(self) -> Outcome | None:
        """That of the scenario as it is."""
        return self.summary.outcome

    @property
    def delay_s(self) -> float | None:
        """The further constant delay in the round trip."""
        return self._largest("delay_s")

    @property
    def loss(self) -> float | None:
        """The loss rate of each direction that the scenario describes; for a log, on top of it."""
        return self._largest("loss")

    @property
    def burst(self) -> float | None:
        """The mean length of a burst in packets, at today's loss rate."""
        return self._largest("burst")

    @property
    def outage_s(self) -> float | None:
        """The length of one outage of each direction that the scenario describes."""
        return self._largest("outage_s")

    @property
    def dt(self) -> float | None:
        """The sampling period."""
        return self._largest("dt")

    @property
    def today(self) -> dict[str, float | None]:
        """The scenario's own value of each: that of the worse direction."""
        return {key: None if found is None else found.today for key, found in self._found.items()}

    @cached_property
    def region(self) -> list[Point]:
        """Pairs of `delay_s` and `loss` on the edge of where it holds. They take further runs."""
        return list(self._edge())

    @property
    def _found(self) -> dict[str, Margin | None]:
        return {key: None if isinstance(each, str) else each for key, each in self.evidence.items()}

    def _largest(self, key: str) -> float | None:
        found = self._found[key]
        return None if found is None else found.largest

    def plot(self) -> "Figure":
        """Return a figure of the `region`, with today's link in it."""
        from treeloop.studies.margins.plot import Region

        if not self.region:
            raise InputError(f"plot: there is no region, since {self.evidence['loss']}")
        return Region(self.scenario, self.summary, self.evidence, self.region).figure()

    def __repr__(self) -> str:
        values = ((key, self._largest(key)) for key in KEYS)
        shown = ", ".join(
            f"{key}={None if each is None else f'{each:.4g}'}" for key, each in values
        )
        return f"Margins(name={self.summary.name!r}, outcome={self.outcome!r}, {shown})"

    def to_dict(self) -> dict[str, Any]:
        """Return what `treeloop margins --json` prints.

        The five margins stand beside `today` and `region`, and beside `outcome`, `simulated_s`,
        `falls_per_hour`, `requirements` and `loop`, which are as in a summary. Each one's
        `evidence` says why it does not apply, or has these:

        - `fails_at` is the least value that was seen to fail, and `gives_way` has its `cause`:
          "pole", "theory", "growth", "state limit", "requirement", "backlog" or "refusal". Both
          are None if the margin is only the most that is tried.
        - It holds in so many `runs`, over `simulated_s`, with so many `runaways`. There are no runs
          where the largest pole decides.
        - An outage begins at `from_s`.
        """
        verdict = ("name", "outcome", "simulated_s", "falls_per_hour", "requirements", "loop")
        return {
            "format": FORMAT,
            **self.summary.model_dump(include=set(verdict)),
            **{key: self._largest(key) for key in KEYS},
            "today": self.today,
            "evidence": {
                key: each if isinstance(each, str) else asdict(each)
                for key, each in self.evidence.items()
            },
            "region": [point._asdict() for point in self.region],
        }
