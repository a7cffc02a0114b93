"""What `design` gives back."""

from dataclasses import asdict, astuple, dataclass, field
from typing import Any

from common.planning.blueprint import Blueprint
from common.planning.delays import delay_figures
from common.scenario.schema import Scenario
from treeloop.scoring.summary import FORMAT, finite
from treeloop.studies.design.endurance import Outage
from treeloop.studies.design.verdicts import Option


@dataclass(frozen=True, repr=False)
class Candidate:
    """A whole scheme, with its verdict and the longest outage that it survives."""

    scenario: Scenario
    """It names the code, n, k and the estimator, and derives the bins."""
    quantizer: str
    option: Option
    outage: Outage | None

    @property
    def label(self) -> str:
        code, estimator = self.scenario.code, self.scenario.controller.estimator
        sizes = f"n = {code.n}, k = {code.k}"
        if code.traits.sends_floats:
            return f"{code.traits.label}, n = {code.n}, {estimator}"
        return f"{code.traits.label}, {sizes}, {estimator}, {self.quantizer} quantizer"

    def __repr__(self) -> str:
        return f"Candidate({self.label})"

    def to_dict(self) -> dict[str, Any]:
        code, option = self.scenario.code, self.option
        return {
            **{"code": code.kind, "n": code.n, "k": code.k, "code_seed": code.seed},
            **{"estimator": self.scenario.controller.estimator, "quantizer": self.quantizer},
            **{key: getattr(option, key) for key in ("verdict", "reason", "mean_is_finite")},
            **{key: getattr(option, key) for key in ("predicted_penalty", "typical_penalty")},
            **_outage(self.outage),
        }


def _outage(outage: Outage | None) -> dict[str, Any]:
    keys = ("longest_outage", "outage_limited_by", "longest_calm_outage", "outage_with_ample_bits")
    return dict(zip(keys, astuple(outage) if outage else (0, None, 0, 0), strict=True))


@dataclass(frozen=True, repr=False)
class Design:
    """What `design` returns: the verdict on the scenario's own scheme, and on others.

    A *penalty* is the control cost over that on a perfect link, and the *floor* is the penalty with
    unlimited bits on the same losses.

    Attributes:
        name: the scenario's name.
        estimator: the scenario's estimator, given or derived.
        n: the coded bits of a step, given or derived.
        chosen: the verdict and the prediction at the scenario's own k.
        table: the same for each k that was tried.
        capacity: the bits of information that the link carries in a step that sends.
        worst_p: the worst loss rate that is still guaranteed at the scenario's k.
        worst_p_any_k: the same at the safest k.
        notes: what the verdict and the prediction rest on, and what they leave out.
        recommendation: the scenario with the best scheme, or None if no scheme can run.
        search: what a search of codes found, if one was asked for.
        predicted_floor: the mean floor, or None where even that is not finite.
        typical_floor: the floor without the bursts that most runs of `steps` steps never meet.
        outage: the longest outage that the scenario's own scheme survives, or None if it cannot
            run.
        candidates: the recommended scheme, then those that it was weighed against.
        steps: the length of the typical run.
        blueprint: the scenario's own scheme with every derived value, or None if it has too few
            bits.
        every: the steps from one packet to the next. Bits and exponents count per packet.

    >>> import treeloop
    >>> answer = treeloop.design("three-state")
    >>> answer.stabilizable, answer.chosen.k, answer.recommendation.code.kind
    (True, 5, 'tree')
    """

    name: str
    estimator: str
    n: int
    chosen: Option
    table: list[Option]
    capacity: float
    worst_p: float | None
    worst_p_any_k: float | None
    notes: list[str]
    recommendation: Scenario | None
    search: dict[str, Any] | None = None
    predicted_floor: float | None = None
    typical_floor: float | None = None
    outage: Outage | None = None
    candidates: list[Candidate] = field(default_factory=list)
    steps: int = 0
    blueprint: Blueprint | None = field(default=None, compare=False)
    every: int = 1

    @property
    def stabilizable(self) -> bool:
        """Whether the scenario's own scheme is guaranteed to be bounded in mean square."""
        return self.chosen.verdict == "guaranteed"

    @property
    def predicted_penalty(self) -> float | None:
        """The cost of the scenario's own scheme over a perfect link's. None if it fails."""
        return self.chosen.predicted_penalty

    def __repr__(self) -> str:
        penalty = self.predicted_penalty and float(f"{self.predicted_penalty:.4g}")
        return (
            f"Design(name={self.name!r}, n={self.n}, k={self.chosen.k}, "
            f"verdict={self.chosen.verdict!r}, predicted_penalty={penalty})"
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what `treeloop design --json` prints."""

        def row(option: Option) -> dict[str, Any]:
            return asdict(option) | {"achievable_exponent": finite(option.achievable_exponent)}

        candidates = [each.to_dict() for each in self.candidates]
        return {
            **{"format": FORMAT, "name": self.name, "estimator": self.estimator, "n": self.n},
            **row(self.chosen),
            "every": self.every,
            "min_bits_per_step": self.chosen.min_bits / self.every,
            "required_exponent_per_step": self.chosen.required_exponent / self.every,
            "delay": self.blueprint and delay_figures(self.blueprint),
            "stabilizable": self.stabilizable,
            "predicted_floor": self.predicted_floor,
            "typical_floor": self.typical_floor,
            **_outage(self.outage),
            "capacity": self.capacity,
            "worst_p": self.worst_p,
            "worst_p_any_k": self.worst_p_any_k,
            "notes": self.notes,
            "recommendation": candidates[0] if candidates else None,
            "alternatives": candidates[1:],
            "search": self.search,
            "table": [row(option) for option in self.table],
        }
