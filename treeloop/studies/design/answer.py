"""What `design` gives back."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.delays import delay_figures
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.frame_sizes import FrameSizes
from treeloop.scoring.outcome import Outcome
from treeloop.scoring.summarize import finite
from treeloop.scoring.summary import FORMAT, Summary, TrialSummary
from treeloop.studies.choice.trial import Trial
from treeloop.studies.design.advice.bottleneck import Bottleneck, assumed_noises
from treeloop.studies.design.verdicts import Option, Verdict
from treeloop.studies.margins.outage import outage_margin
from treeloop.studies.margins.probe import Prober
from treeloop.studies.margins.search import Margin
from treeloop.wording.figures import as_keywords


@dataclass(frozen=True, repr=False)
class Candidate:
    """A whole scheme, with its simulation, its verdict and the longest outage that it survives."""

    scenario: Scenario
    """The user's scenario, with this code, quantizer and estimator."""
    quantizer: str
    option: Option
    is_own: bool
    """Whether it is the scheme that `run` and `simulate` use for the scenario."""
    sizes: FrameSizes
    """Its `frame_bytes`, `largest_frame_bytes` and the like, as in a summary."""
    _trial: Trial | None = field(compare=False)
    _prober: Prober = field(compare=False)

    @property
    def summary(self) -> TrialSummary | None:
        """The summary of its runs, or None if it could not be simulated."""
        return self._trial.summary if self._trial else None

    @cached_property
    def outage(self) -> Margin | None:
        """As `margins` finds it, but in steps. It takes further runs. None unless it holds."""
        if self._trial is None or not self._trial.summary.holds:
            return None
        return outage_margin(self._trial.blueprint, self._prober.after(self._trial.scores))

    @property
    def simulated(self) -> dict[str, Any] | None:
        """The `summary` as plain data."""
        return self.summary.to_dict() if self.summary else None

    @property
    def label(self) -> str:
        code, estimator = self.scenario.code, self.scenario.controller.estimator
        sizes = f"n = {code.n}, k = {code.k}"
        if code.traits.sends_floats:
            return f"{code.traits.label} with the {code.sends}, n = {code.n}, {estimator}"
        return f"{code.traits.label}, {sizes}, {estimator}, {self.quantizer} quantizer"

    @property
    def packet_bytes(self) -> int:
        """The whole bytes that its n bits fill, without any header."""
        return -(-(self.scenario.code.n or 0) // 8)

    def __repr__(self) -> str:
        return f"Candidate({self.label})"

    def to_dict(self) -> dict[str, Any]:
        code, option = self.scenario.code, self.option
        return {
            **{"code": code.kind, "n": code.n, "k": code.k, "code_seed": code.seed},
            **{"bytes": self.packet_bytes, "sends": code.sends, "float_bits": code.float_bits},
            **self.sizes._asdict(),
            **{"estimator": self.scenario.controller.estimator, "quantizer": self.quantizer},
            **_simulated(self.summary),
            **{key: getattr(option, key) for key in ("verdict", "reason", "mean_is_finite")},
            **{key: getattr(option, key) for key in ("predicted_penalty", "typical_penalty")},
        }


def _simulated(summary: Summary | None) -> dict[str, Any]:
    counts = ("runs", "steps", "diverged", "runaways")
    figures = ("penalty", "penalty_interval", "penalty_median", "floor", "regulation_penalty")
    known = summary.to_dict() if summary else dict.fromkeys(counts, 0)
    verdict = {key: known.get(key) for key in ("outcome", "simulated_s", "falls_per_hour", "loop")}
    verdict |= {"requirements": known.get("requirements", []), "signals": known.get("signals")}
    return verdict | {f"simulated_{key}": known.get(key) for key in (*figures, *counts)}


def _outage(outage: Margin | None) -> dict[str, Any]:
    if outage is None:
        return {"longest_outage": 0, "outage_limited_by": None}
    if outage.gives_way is None:
        return {"longest_outage": None, "outage_limited_by": None}
    return {"longest_outage": int(outage.largest), "outage_limited_by": outage.gives_way.cause}


@dataclass(frozen=True, repr=False, kw_only=True)
class Design:
    """What `design` returns: how the scenario's own scheme fares, and which is best.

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
        candidates: the recommended scheme, then those that it was weighed against.
        steps: the length of the typical run.
        blueprint: the scenario's own scheme with every derived value, or None if it has too few
            bits.
        every: the steps from one packet to the next. Bits and exponents count per packet.
        bottleneck: what holds back the recommended scheme, and the keys that were found to help.
        untried: how a user's class failed, so that few schemes or none were simulated; or None.
        refusal: why the scenario's own scheme has too few bits, or None.
        whole_steps: the length of the long run, with all of the logs. Very long runs are cut.
        scenario: the one that was asked about.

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
    search: dict[str, Any] | None
    predicted_floor: float | None
    typical_floor: float | None
    candidates: list[Candidate]
    steps: int
    blueprint: Blueprint | None = field(compare=False)
    every: int
    bottleneck: Bottleneck | None = field(compare=False)
    untried: str | None
    refusal: str | None
    whole_steps: int
    scenario: Scenario = field(compare=False)

    @property
    def outcome(self) -> Outcome | None:
        """How the scenario's own scheme fares, as in a summary. None if it was not simulated."""
        return self.summary.outcome if self.summary else None

    @property
    def simulated_s(self) -> float | None:
        """The plant's time that the `outcome` rests on."""
        return self.summary.simulated_s if self.summary else None

    @property
    def falls_per_hour(self) -> list[float] | None:
        """The 95% interval of the rate at which it loses the plant."""
        return self.summary.falls_per_hour if self.summary else None

    @property
    def verdict(self) -> Verdict:
        """What the proof says of it: "guaranteed", "not guaranteed" or "impossible"."""
        return self.chosen.verdict

    @property
    def requirements(self) -> list[dict[str, Any]]:
        """Whether it meets each, as in a summary."""
        return list(self.simulated["requirements"]) if self.simulated else []

    @property
    def outage(self) -> Margin | None:
        """Its `largest` is the steps of outage that it holds through. None unless it holds."""
        return self.own.outage if self.own else None

    @property
    def own(self) -> Candidate | None:
        """The scenario's own scheme among the `candidates`, or None if it cannot run."""
        return next((each for each in self.candidates if each.is_own), None)

    @property
    def summary(self) -> Summary | None:
        return self.own.summary if self.own else None

    @property
    def simulated(self) -> dict[str, Any] | None:
        """The summary of the runs of the scenario's own scheme, or None if it has none."""
        return self.own.simulated if self.own else None

    @property
    def simulated_penalty(self) -> float | None:
        """The mean penalty of those runs. None if there are none, or if one lost the plant."""
        return self.summary.penalty if self.summary else None

    @property
    def simulated_runs(self) -> int:
        """How many runs it got."""
        return self.summary.runs if self.summary else 0

    @property
    def simulated_diverged(self) -> int:
        """How many of them lost the plant."""
        return self.summary.diverged if self.summary else 0

    @property
    def steps_tried(self) -> int:
        """The steps that were simulated, of all schemes together."""
        return sum(each.summary.steps_run for each in self.candidates if each.summary)

    @property
    def stabilizable(self) -> bool:
        """Whether the scenario's own scheme is guaranteed to be bounded in mean square."""
        return self.chosen.verdict == "guaranteed"

    @property
    def predicted_penalty(self) -> float | None:
        """The cost of the scenario's own scheme over a perfect link's. None if it fails."""
        return self.chosen.predicted_penalty

    def __repr__(self) -> str:
        runs = as_keywords(self.summary) if self.summary else f"name={self.name!r}, outcome=None"
        return f"Design({runs}, n={self.n}, k={self.chosen.k}, verdict={self.verdict!r})"

    def to_dict(self) -> dict[str, Any]:
        """Return what `treeloop design --json` prints. The top level is of the own scheme.

        - `outcome`, `simulated_s`, `falls_per_hour`, `requirements`, `signals` and `loop` are as in
          a summary.
        - Its runs: `simulated_runs` of `simulated_steps`, `simulated_diverged` and
          `simulated_runaways`. `simulated_penalty` is the mean, or None if a run diverged; beside
          it are its `_interval` and `_median`, `simulated_floor` and
          `simulated_regulation_penalty`.
        - The proof: `verdict`, `reason`, and `stabilizable` if it is guaranteed. The plant needs
          `min_bits` and a `required_exponent` in each packet (also `_per_step`), and the code has
          an `achievable_exponent`, which is None on a lossless link.
        - The prediction: `predicted_penalty` and `predicted_floor` are means. Unless
          `mean_is_finite`, the penalty is that of a typical run, but at least the floor.
          `typical_penalty` and `typical_floor` leave out the bursts that most runs miss. `table`
          has all this for each k.
        - `limited_by` is what holds the best scheme back, and `remedy` has keys that were found to
          help. With a remedy it is "fallback", "bits", "horizon", "bits and horizon", "every",
          "jitter", "timeout", "max_bytes" or "input limit"; `remedies_tried` has all such that
          were simulated. Otherwise it is "law", "plant", "scheme", "delay", "link", "requirement"
          if a perfect link misses one too, or "nothing" if the cost is within 10% of a perfect
          link's. `assumed` lists noises that were not given.
        - `longest_outage` is the margin in steps, or None if it held through all that were tried.
          `outage_limited_by` is the cause of what gives way. No alternative has these two.
        - `recommendation` and `alternatives` are the schemes that were tried, each with such keys,
          its `bytes`, and for floats `sends` and `float_bits`.
        - `delay` and the keys that end in `_bytes` are as in a summary.
        """

        def row(option: Option) -> dict[str, Any]:
            return asdict(option) | {"achievable_exponent": finite(option.achievable_exponent)}

        candidates = [each.to_dict() for each in self.candidates]
        delays = self.blueprint and delay_figures(self.blueprint)
        return {
            **{"format": FORMAT, "name": self.name, "estimator": self.estimator, "n": self.n},
            **_simulated(self.summary),
            **(self.own.sizes._asdict() if self.own else dict.fromkeys(FrameSizes._fields)),
            "steps_tried": self.steps_tried,
            "limited_by": self.bottleneck and self.bottleneck.cause,
            "remedy": self.bottleneck.remedy if self.bottleneck else {},
            "remedies_tried": list(self.bottleneck.tried) if self.bottleneck else [],
            "assumed": assumed_noises(self.scenario),
            "untried": self.untried,
            **row(self.chosen),
            "every": self.every,
            "min_bits_per_step": self.chosen.min_bits / self.every,
            "required_exponent_per_step": self.chosen.required_exponent / self.every,
            "delay": delays and asdict(delays),
            "stabilizable": self.stabilizable,
            "predicted_floor": self.predicted_floor,
            "typical_floor": self.typical_floor,
            **_outage(self.outage),
            "capacity": self.capacity,
            "worst_p": self.worst_p,
            "worst_p_any_k": self.worst_p_any_k,
            "notes": self.notes,
            "recommendation": candidates[0] | _outage(self.candidates[0].outage)
            if candidates
            else None,
            "alternatives": candidates[1:],
            "search": self.search,
            "table": [row(option) for option in self.table],
        }
