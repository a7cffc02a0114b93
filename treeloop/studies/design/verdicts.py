"""Whether one scheme is guaranteed, and if not, what stands in the way."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from treeloop import theory
from treeloop.common import limits
from treeloop.common.coding.exponents import bisect
from treeloop.common.errors import counted
from treeloop.common.links.directions import Links
from treeloop.common.links.link import Link
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.planning.prediction.news_ages import joined
from treeloop.common.planning.sizing.plant_analysis import paper_sizer
from treeloop.common.plant.modes import growth_bits
from treeloop.common.scenario.schema import Scenario
from treeloop.controller.decoders.search import MOST_PATTERNS, flip_patterns
from treeloop.scoring.obstacles import needed_bits
from treeloop.studies.design.endurance import Endurance
from treeloop.studies.design.scope import is_off_its_model, without_formula

Verdict = Literal["guaranteed", "not guaranteed", "impossible"]
_NEVER_BITS = 30  # a chance of 2^−30 a step counts as none
_UNCOVERED_BITS = 20  # the same for a gap in the commands that outlasts their predicted inputs
# The list tries only the likeliest flips. If it misses those of this share of the steps, it loses
# the true bits far more often than the ideal decoder that the proof is about.
_UNTRIED_FLIPS = 1e-3
_SHORTEST_LIST = 16  # a shorter list drops the true path at a few flips, whatever the budget
_LIMITS = {
    "floating point": "what floating point resolves",
    "state limit": "plant.state_limit",
    "input limit": "what the limited input brings back",
}


@dataclass(frozen=True)
class Option:
    """The verdict for one k. Bits and exponents are per packet. A lossless link's is ∞."""

    k: int
    bits: list[int] | None
    bin_width: list[float] | None
    min_bits: float
    required_exponent: float
    achievable_exponent: float
    verdict: Verdict
    reason: str
    predicted_penalty: float | None = None
    """The mean penalty. Where that is not finite, a typical run's, but at least the floor."""
    typical_penalty: float | None = None
    """The penalty of a usual run of the scenario's length. Both are None if it loses the plant."""
    mean_is_finite: bool = False
    is_withdrawn: bool = False
    """Whether the proof's conditions hold, and yet a simulated run lost the plant."""
    is_refuted: bool = False
    """Whether the predicted penalties are left out, because the runs are far from them."""


def requirement_of(blueprint: Blueprint) -> theory.Requirement:
    """Return the k and the exponent that a scheme needs: the paper's, or else the plant's own."""
    model, canonical = blueprint.packet_model, blueprint.quantizer.canonical
    if canonical is None or not blueprint.scenario.needs_box:
        return theory.Requirement(needed_bits(model), 2 * growth_bits(model.A))
    forms = paper_sizer(model).forms
    sizer = next(each for each in forms if each.form.outputs == canonical.form.outputs)
    sizer = next((each for each in forms if each.form is canonical.form), sizer)
    return theory.form_requirement(sizer, blueprint.estimator)


def _longest_outages(blueprint: Blueprint, endurance: Endurance | None) -> tuple[int, int]:
    """Return the most steps that outages take in a row: of the measurements, and of the commands.

    They count as one if the pause is shorter than the loss, or than the decoder needs to catch up.
    """
    commands = [(step, 1) for step, _ in blueprint.scenario.clock.late]
    commands += blueprint.commands.outages if blueprint.commands else ()

    def lasting(lost: int) -> float:
        return max(2 * lost, endurance.backlog(lost) if endurance else 0)

    forward = joined(blueprint.forward.outages, lasting)
    return max(forward, default=0), max(joined(commands, lambda lost: 2 * lost), default=0)


def _has_pushes(scenario: Scenario) -> bool:
    return any(any(change.push or ()) for change in scenario.changes)


class Guarantee:
    """Goes through the conditions of the proof. A *doubt* is one that a scheme does not meet."""

    def __init__(self, blueprint: Blueprint, links: Links) -> None:
        """Judge a scheme on its `links`, which must be at their worst scheduled rates."""
        self._blueprint, self._scenario, self._links = blueprint, blueprint.scenario, links
        self.need, self.scheme = requirement_of(blueprint), blueprint.as_planned()
        self.endurance = Endurance(blueprint, self.scheme, links.forward) if self.scheme else None
        self.outages = _longest_outages(blueprint, self.endurance)

    def exponent(self, link: Link) -> float:
        """Return the code's error exponent. Without memory it is 0 on any link that loses."""
        if self._blueprint.code_traits.has_memory:
            return link.tree_exponent(self._blueprint.k)
        return 0.0 if link.p else math.inf

    @cached_property
    def doubt(self) -> str | None:
        return self._doubt_at(self._links.forward)

    def holds_at(self, p: float) -> bool:
        return not self._doubt_at(self._links.forward.at(p))

    def worst_p(self, above: float = 0.0) -> float | None:
        """Return the worst loss rate that is still guaranteed, if it is `above` this one."""
        if not self._links.forward.is_exact or not self.holds_at(max(above, 1e-9)):
            return None
        low, high = above, 0.5 if self._blueprint.flips else 1.0
        while high - low > 1e-6:
            middle = (low + high) / 2
            low, high = (middle, high) if self.holds_at(middle) else (low, middle)
        return low or None

    def _doubt_at(self, link: Link) -> str | None:
        return next(self._doubts(link), None)

    def _doubts(self, link: Link) -> Iterator[str]:
        """Yield the doubts. Only the first may be used: the later ones assume there is none."""
        yield from self._of_the_setting()
        assert self.endurance is not None
        yield from self._of_samples(self.endurance)
        yield from self._of_the_quantizer()
        yield from self._of_the_code(link, self.endurance)
        yield from self._of_commands(self.endurance)
        if self._blueprint.flips and link.p:
            yield from self._of_the_search(link, self.endurance)
        yield from self._of_limits(link, self.endurance)

    def _of_the_setting(self) -> Iterator[str]:
        scenario = self._scenario
        if is_off_its_model(scenario) or scenario.controller.class_name:
            yield "the theory covers the linear model and law alone"
        if key := without_formula(scenario):
            yield f"the theory does not apply to {key}"
        if self._blueprint.plain_code:
            yield "our proof is for a quantizer and a tree code, and not for floats"
        if self._blueprint.code_traits.has_memory and scenario.code.density != 0.5:
            yield "the theory does not apply to a density other than 0.5"
        if not self._blueprint.estimator_traits.is_proved:
            yield "no theorem covers this estimator"
        if self.endurance is None:
            yield "the outputs that are sent do not show every unstable mode"

    def _of_samples(self, endurance: Endurance) -> Iterator[str]:
        """Yield a doubt for a link known only from a log or a sample: no theorem covers it."""
        if self._blueprint.flips and not self._links.forward.is_exact:
            yield "the theory covers only flips that are independent of each other"
        sampled = [link for link in self._links if link and not link.is_exact]
        for link in sampled:
            burst, forward = link.worst_burst * link.every, link is self._links.forward
            blind = endurance.blind_steps(burst) if forward else endurance.delay + burst
            if blind > min(endurance.likely_age, 1e18):
                whose = f"the {link.title} {'log' if link.is_log else 'sample'}'s"
                yield f"{whose} worst burst of {burst:,} steps is more than is sure to be safe"
        if sampled:
            worst = counted(max(link.worst_burst * link.every for link in sampled), "whole step")
            known = "a log is only a sample of its link"
            if not sampled[0].is_log:
                known = "this kind of link is known only from a sample"
            yield f"{known}; the plant survives its worst burst, of {worst}"

    def _of_the_quantizer(self) -> Iterator[str]:
        blueprint = self._blueprint
        if blueprint.k <= self.need.bits:
            yield "too few bits for this filter"
        if blueprint.tracker and not blueprint.unambiguous:
            noise = "the worst noise" if blueprint.model.bounded else "Gaussian noise"
            yield f"{noise} overruns the bins; zooming recovers, but our proof does not cover that"
        if not blueprint.model.bounded:
            yield "Gaussian noise overruns the modulo quantizer sooner or later"
        if not self._scenario.needs_box:
            yield "a baseline places its bins by likelihood, so it can misplace one for good"
        if not blueprint.unambiguous:
            yield "the bins are narrower than the noise bounds allow"
        if not blueprint.tracker and _has_pushes(self._scenario):
            yield "a push can overrun the modulo quantizer, which does not recover"

    def _of_the_code(self, link: Link, endurance: Endurance) -> Iterator[str]:
        exponent = self.exponent(link)
        if not self._blueprint.code_traits.has_memory and (not exponent or self.outages[0]):
            yield "a code of one step never makes up for a loss, so a long burst misplaces a bin"
        if not exponent:
            yield "the code's rate is not below the link's capacity"
        if not endurance.is_stable and exponent <= self.need.exponent:
            yield "the error exponent is too small"

    def _of_commands(self, endurance: Endurance) -> Iterator[str]:
        command, scenario = self._links.commands, self._scenario
        if endurance.is_stable or not (command or self.outages[1]):
            return
        silence, latest = math.inf, 0
        if command:
            silence, (least, latest) = command.silence, command.lateness
            irregular = command.p or self.outages[1] or least < latest
            if irregular and self._blueprint.loses_headers:
                yield "with lost headers the controller cannot tell which of its commands acted"
            if least < latest:
                yield "with jitter the controller cannot tell which of its commands will act"
        if silence <= 2 * growth_bits(self._blueprint.model.A):
            yield "commands are lost too often in a row"
        if latest + max(self.outages[1], _UNCOVERED_BITS // silence) > scenario.controller.horizon:
            yield "a gap in the commands can outlast the controller.horizon predicted inputs"

    def _of_the_search(self, link: Link, endurance: Endurance) -> Iterator[str]:
        """Yield a doubt if the list is too short. N paths are needed with a chance of N^−ρ.

        Here ρ solves E₀(ρ) = ρ · rate.
        """
        blueprint, channel, settings = self._blueprint, link.memoryless, self._scenario.controller
        k, rate = blueprint.k, blueprint.k / blueprint.n
        beyond = "the list decoder falls far short of maximum likelihood here"
        if k > limits.MAX_SEARCH_BITS or rate >= channel.union_bound_rate:
            yield beyond
        patterns, untried = flip_patterns(k, channel.p, MOST_PATTERNS)
        if untried >= _UNTRIED_FLIPS:
            yield beyond
        if endurance.is_stable:
            return
        rho = bisect(lambda rho: channel.gallager(rho) > rho * rate, 0.0, 64.0)
        paths = max(settings.list_size, settings.search_budget // (2 * len(patterns)))
        if settings.list_size < _SHORTEST_LIST or rho * math.log2(paths) < _NEVER_BITS:
            yield "the list decoder's list_size or search_budget is too small for these flips"
        if self.outages[0]:
            yield "the list decoder tries to bridge an outage, but can fail"

    def _of_limits(self, link: Link, endurance: Endurance) -> Iterator[str]:
        """Yield a doubt if the scheduled outages plus bad luck are too much to bear."""
        blueprint, command = self._blueprint, self._links.commands
        if blueprint.model.input_range is not None and not endurance.is_stable:
            yield "a limited input cannot answer every run of bad luck"
        luck, most = _NEVER_BITS // self.exponent(link) * link.every, blueprint.max_lag * link.every
        backlog = endurance.backlog(self.outages[0]) + luck
        if backlog + blueprint.longest_delay > most and not endurance.is_stable:
            if blueprint.max_lag >= blueprint.max_memory:
                yield "feedback.max_memory is too short for the code to be anytime reliable"
            cause = "the outage" if self.outages[0] > luck else "bad luck"
            yield f"{cause} can put the decoder over its limit of {most:,} steps"
        if command:
            backlog += max(0.0, _NEVER_BITS // max(command.silence, 1e-9) - luck)
        if endurance.delay + backlog + self.outages[1] > endurance.sure_age:
            cause = "an outage" if any(self.outages) else "a run of losses"
            cause = "the delay" if endurance.delay > max(luck, *self.outages) else cause
            if endurance.sure_age < 0:
                cause = "a push" if _has_pushes(self._scenario) else "noise"
            yield f"{cause} can take the plant beyond {_LIMITS[endurance.plant_limit]}"
