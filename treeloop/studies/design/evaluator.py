"""The verdict and the prediction for any scheme on one scenario's links."""

import math
from dataclasses import dataclass, replace
from functools import cache

from treeloop.common.errors import counted
from treeloop.common.links.directions import Links
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.sizing.plant_analysis import analysis_of
from treeloop.common.plant.modes import MARGINAL_RADIUS, growth_bits
from treeloop.common.scenario.kinds import CodeKind
from treeloop.common.scenario.schema import Scenario
from treeloop.common.scenario.time_keys import with_wait
from treeloop.scoring.obstacles import needed_bits, obstacle, too_few_bits
from treeloop.scoring.summary import Summary
from treeloop.studies.choice.trial import Trial
from treeloop.studies.design.prediction import Prediction, Predictor
from treeloop.studies.design.verdicts import Guarantee, Option

FAILS_WITHOUT_A_LINK = "the loop fails on a perfect link too"
SURVIVED_THE_LOG = "survived all of this log"
WITHDRAWN = "the guarantee is withdrawn"
_FAR_OFF = 1.5  # a prediction is mostly within 15% of the runs


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One scheme with its verdict and, after `assess`, its predicted penalty."""

    blueprint: Blueprint
    guarantee: Guarantee
    option: Option
    rank: float = math.inf
    """What schemes are compared by: the penalty without its rarest events."""

    @property
    def guaranteed(self) -> bool:
        return self.option.verdict == "guaranteed"

    def after(self, trial: Trial) -> "Evaluation":
        """Return the evaluation in the light of a simulation, which no proof overrules."""
        option, runs = self.option, counted(len(trial.scores), "run")
        if trial.lost and self.guaranteed:
            reason = f"{WITHDRAWN}: {trial.lost:,} of {runs} lost the plant. Please report this bug"
            option = replace(option, verdict="not guaranteed", reason=reason, is_withdrawn=True)
        elif trial.summary.fails_on_a_perfect_link and option.verdict != "impossible":
            option = replace(option, verdict="not guaranteed", reason=FAILS_WITHOUT_A_LINK)
        elif option.verdict == "not guaranteed" and survived_its_logs(trial.summary):
            option = replace(option, reason=f"{SURVIVED_THE_LOG}; by calculation, {option.reason}")
        if _refutes(trial.summary, option):
            option = replace(option, predicted_penalty=None, typical_penalty=None, is_refuted=True)
        return replace(self, option=option)


def _refutes(summary: Summary, option: Option) -> bool:
    """Return whether the runs overturn a predicted penalty of the settled loop."""
    if option.predicted_penalty is None or option.typical_penalty is None:
        return False
    if summary.fails_on_a_perfect_link or summary.regulation_penalty_median is None:
        return True
    too_low = summary.regulation_penalty_median > _FAR_OFF * option.predicted_penalty
    too_high = _FAR_OFF * (summary.regulation_penalty or math.inf) < option.typical_penalty
    return too_low or too_high


def survived_its_logs(summary: Summary) -> bool:
    """Return whether the scenario replays a log, and each run held the plant through all of it."""
    whole = all(use.packets_used >= use.packets for use in summary.traces)
    return bool(summary.traces and whole and summary.keeps_the_plant)


def _is_unstable(blueprint: Blueprint) -> bool:
    """Return whether it is so on a perfect link, and is not known to be steadied by its delay."""
    radii = blueprint.perfect_radius or 0.0, blueprint.radius or math.inf
    return min(radii) > MARGINAL_RADIUS


class SchemeEvaluator:
    """Judges schemes for one scenario. `links(n)` are at their worst, and `floor(n)` is theirs."""

    def __init__(self, given: Scenario) -> None:
        self._given, self.model = given, analysis_of(given).packet_model
        self.predictor = Predictor(given)
        # A link keeps its samples, and every scheme of one n asks for the same.
        self.links = cache(lambda n: Links.of(given, n).worst())
        self._best_links = cache(lambda n: Links.of(given, n).best())
        self.floor = cache(lambda n: self.predictor.floor(self.model, n, self.links(n)))
        self._at_wait = cache(lambda wait_s: SchemeEvaluator(with_wait(given, wait_s)))

    def _impossible(self, n: int, k: int, code: CodeKind) -> str | None:
        """Return why no scheme at all can work with this n and k, or None.

        A code with parity needs at least one bit for it. If only that keeps k too small, another
        scheme might work, so it is not impossible.
        """
        if found := obstacle(self._given, self.model, self._best_links(n)):
            return found
        return None if k == n - 1 and code.least_parity else too_few_bits(self.model, k)

    def verdict(self, blueprint: Blueprint) -> Evaluation:
        """Return whether a scheme is guaranteed, not guaranteed or impossible, and why."""
        n, k, scenario = blueprint.n, blueprint.k, blueprint.scenario
        guarantee = Guarantee(blueprint, links := self.links(n))
        proof = "bounded in mean square"
        option = Option(
            k,
            list(scenario.quantizer.bits or ()),
            list(scenario.quantizer.bin_width or ()),
            guarantee.need.bits,
            guarantee.need.exponent,
            guarantee.exponent(links.forward),
            "guaranteed",
            f"{proof}, for almost every code" if blueprint.code_traits.is_random else proof,
        )
        if reason := self._impossible(n, k, blueprint.code_traits):
            option = replace(option, verdict="impossible", reason=reason)
        elif reason := FAILS_WITHOUT_A_LINK if _is_unstable(blueprint) else guarantee.doubt:
            option = replace(option, verdict="not guaranteed", reason=reason)
        return Evaluation(blueprint, guarantee, option)

    def assess(self, blueprint: Blueprint) -> Evaluation:
        """Return the verdict together with the predicted penalty."""
        if (wait_s := blueprint.scenario.controller.wait_s) != self._given.controller.wait_s:
            return self._at_wait(wait_s).assess(blueprint)
        judged = self.verdict(blueprint)
        found = self.predictor.penalty(blueprint, judged.guarantee, self.links(blueprint.n))
        found = Prediction(rank=found.rank) if _is_unstable(blueprint) else found
        mean = None if judged.option.verdict == "impossible" else found.mean
        # Whatever stands in for the mean cannot lie below the floor's.
        least = self.floor(blueprint.n).mean or 0.0
        option = replace(
            judged.option,
            predicted_penalty=mean or (found.typical and max(found.typical, least)),
            typical_penalty=found.typical,
            mean_is_finite=mean is not None,
        )
        return replace(judged, option=option, rank=found.rank)

    def without_quantizer(self, n: int, k: int, like: Evaluation | None) -> Option:
        """Return the row of a k that is too small to run. Its needs are those of `like`, if any."""
        needs = needed_bits(self.model), 2 * growth_bits(self.model.A)
        if like:
            needs = like.option.min_bits, like.option.required_exponent
        code = self._given.code.traits
        achievable = self.links(n).forward.tree_exponent(k) if code.has_memory else 0.0
        reason = self._impossible(n, k, code)
        return Option(
            *(k, None, None, *needs, achievable),
            verdict="impossible" if reason else "not guaranteed",
            reason=reason or "too few bits for this quantizer and filter",
        )
