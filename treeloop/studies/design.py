"""Can this link stabilize this plant, and with which k and which code?"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from common import limits
from common.arrays import Floats, spectral_radius
from common.coding.exponents import Memoryless, bisect
from common.errors import InputError
from common.planning.blueprint import Blueprint, resolve
from common.planning.channel_law import memoryless_twin
from common.planning.modulo_sizing import FormSizer
from common.planning.offers import TooFewBits
from common.planning.workbench import plant_of
from common.plant.model import LinearModel
from common.plant.modes import grow_chains
from common.scenario.loading import DEFAULT_SCENARIO
from common.scenario.schema import Scenario
from controller.decoders.search import MOST_PATTERNS, flip_patterns
from treeloop import theory
from treeloop.records.summary import FORMAT, finite
from treeloop.scenarios import Overrides, Source, load

Verdict = Literal["guaranteed", "not guaranteed", "impossible"]
_TABLE_ROWS = 24
_NEVER_BITS = 100  # a chance of 2^−100 a step counts as none
_MOST_GROWTH_BITS = 24  # leaves room, within a double, for the bad luck that comes on top
_UNTRIED_FLIPS = 1e-3


@dataclass(frozen=True)
class Option:
    """The verdict for one k. Exponents are per step; infinity stands for a lossless link."""

    k: int
    bits: list[int] | None
    bin_width: list[float] | None
    min_bits: float
    required_exponent: float
    achievable_exponent: float
    verdict: Verdict
    reason: str


@dataclass(frozen=True)
class Design:
    name: str
    estimator: str
    n: int
    chosen: Option
    """At the scenario's own k."""
    table: list[Option]
    capacity: float
    """Bits per step."""
    worst_p: float | None
    """The worst loss rate that is still guaranteed at the scenario's k."""
    worst_p_any_k: float | None
    notes: list[str]
    recommendation: Scenario | None
    """None if no k can run."""
    search: dict[str, Any] | None = None

    @property
    def stabilizable(self) -> bool:
        return self.chosen.verdict == "guaranteed"

    def to_dict(self) -> dict[str, Any]:
        """What `treeloop design --json` prints."""

        def row(option: Option) -> dict[str, Any]:
            return asdict(option) | {"achievable_exponent": finite(option.achievable_exponent)}

        code = self.recommendation and self.recommendation.code
        return {
            **{"format": FORMAT, "name": self.name, "estimator": self.estimator, "n": self.n},
            **row(self.chosen),
            "stabilizable": self.stabilizable,
            "capacity": self.capacity,
            "worst_p": self.worst_p,
            "worst_p_any_k": self.worst_p_any_k,
            "notes": self.notes,
            "recommendation": code and {"k": code.k, "code_seed": code.seed},
            "search": self.search,
            "table": [row(option) for option in self.table],
        }


def _uncertain_part(model: LinearModel) -> Floats:
    """A on the states that noise reaches. The rest are known without any measurement."""
    sources = np.hstack([model.G * model.process.bound, np.diag(model.initial.bound)]).T
    basis, _ = grow_chains(model.A.T, sources, range(len(sources)))
    return basis @ model.A @ basis.T if len(basis) else np.zeros((1, 1))


def _blind_steps(scenario: Scenario) -> int:
    """The longest time without news that the scenario itself sets."""
    outages = [length for _, length in scenario.channel.outages]
    outages += [change.outage or 0 for change in scenario.changes]
    return scenario.channel.longest_delay + max(outages, default=0)


class _Judge:
    def __init__(self, scenario: Scenario, n: int) -> None:
        self._scenario, self._n = scenario, n
        self.model, self.sizer = plant_of(scenario)
        given = memoryless_twin(scenario.channel, n)
        self.channel = replace(given, p=max([given.p, *(c.p or 0.0 for c in scenario.changes)]))
        self.estimator = scenario.controller.estimator or "source-aided"
        self._limit = theory.limiting_requirement(_uncertain_part(self.model))
        self._needs: dict[FormSizer, theory.Requirement] = {}

    def exponent(self, channel: Memoryless, k: int) -> float:
        """A short last packet is left out, which errs on the safe side."""
        n = self._n - self._n % channel.packet_bits
        return n * channel.anytime_exponent(k / n) if k < n else 0.0

    def option(self, k: int, blueprint: Blueprint | None = None) -> Option:
        blueprint = blueprint if blueprint and blueprint.quantizer.canonical else None
        sizing = self.sizer.share(k)
        fallback = self.sizer.share(self.sizer.fewest_bits() or k)
        source = blueprint or sizing or fallback
        sizer = next(
            (f for f in self.sizer.forms if source and f.form is source.form), self.sizer.forms[0]
        )
        if sizer not in self._needs:
            self._needs[sizer] = theory.form_requirement(sizer, self.estimator)
        need, achievable = self._needs[sizer], self.exponent(self.channel, k)
        bits = widths = None
        if quantizer := blueprint.lattice if blueprint else sizing:
            sent = {i: j for j, i in enumerate(sizer.form.outputs)}
            outputs = range(self.model.outputs)
            bits = [quantizer.bits[sent[i]] if i in sent else 0 for i in outputs]
            widths = [quantizer.bin_width[sent[i]] if i in sent else 0.0 for i in outputs]
        option = Option(k, bits, widths, need.bits, need.exponent, achievable, "impossible", "")
        if reason := self._impossible(k):
            return replace(option, reason=reason)
        if reason := self._doubt(option, blueprint, self.channel):
            return replace(option, verdict="not guaranteed", reason=reason)
        return replace(
            option, verdict="guaranteed", reason="bounded in mean square, for almost every code"
        )

    def _impossible(self, k: int) -> str | None:
        """By conditions that bind every scheme, ours or not."""
        needed, channel, scenario = self._limit.bits, self.channel, self._scenario
        if not needed:
            return None
        if k <= needed + 1e-9:
            return f"the data-rate theorem demands k > {needed:.3g}"
        if scenario.channel.class_name or scenario.changes:
            return None
        if self._n * channel.capacity <= needed:
            carried = self._n * channel.capacity
            return f"the link carries {carried:.3g} bits, and the plant makes {needed:.3g}"
        if channel.kind == "erasure" and scenario.channel.kind in ("bec", "packet"):
            padded = -(-self._n // channel.packet_bits) * channel.packet_bits
            if padded * channel.gallager(2.0) <= self._limit.exponent:
                return "runs of erasures unbound the mean square, even with perfect feedback"
        return None

    def _doubt(
        self, option: Option, blueprint: Blueprint | None, channel: Memoryless
    ) -> str | None:
        scenario, exponent = self._scenario, self.exponent(channel, option.k)
        if option.bits is None or option.k <= option.min_bits:
            return "too few bits for this filter"
        if blueprint and not blueprint.unambiguous:
            return "the given bins are narrower than the noise bounds allow"
        if not theory.applies_to(scenario):
            return "the theory does not apply"
        if scenario.plant.class_name or scenario.plant.external or scenario.controller.class_name:
            return "the theory covers the linear model and law alone"
        growth = math.log2(max(spectral_radius(self.model.A), 1e-300))
        if growth >= 0 and scenario.plant.input_limit:
            return "a limited input cannot answer every run of bad luck"
        if not exponent:
            return "the code's rate is not below the link's capacity"
        if growth >= 0 and exponent <= option.required_exponent:
            return "the error exponent is too small"
        if exponent * (scenario.feedback.max_memory or math.inf) < _NEVER_BITS:
            return "feedback.max_memory is too short for the code to be anytime reliable"
        if growth * _blind_steps(scenario) > _MOST_GROWTH_BITS:
            return "the plant outgrows floating point during the delay or the outage"
        if channel.kind == "flip" and not self._searchable(option.k, channel):
            return "the list decoder falls far short of maximum likelihood here"
        return None

    def _searchable(self, k: int, channel: Memoryless) -> bool:
        """Below the cutoff rate, with nearly all flips of a step's k bits within reach."""
        if k > limits.MAX_SEARCH_BITS or k / self._n >= channel.union_bound_rate:
            return False
        return flip_patterns(k, channel.p, MOST_PATTERNS)[1] < _UNTRIED_FLIPS

    def worst_p(self, option: Option, blueprint: Blueprint | None = None) -> float | None:
        def holds(p: float) -> bool:
            return not self._doubt(option, blueprint, replace(self.channel, p=p))

        return bisect(holds, 0.0, 1.0 if self.channel.kind == "erasure" else 0.5) or None


def verdict_of(blueprint: Blueprint) -> Option:
    return _Judge(blueprint.scenario, blueprint.n).option(blueprint.k, blueprint)


def design(
    scenario: Source = DEFAULT_SCENARIO,
    overrides: Overrides = None,
    *,
    search: int = 0,
    by: Literal["distance", "cost"] = "distance",
    workers: int | None = None,
) -> Design:
    """Judge every k. With `search`, also pick the best of that many codes."""
    given = load(scenario, overrides)
    try:
        blueprint: Blueprint | None = resolve(given)
    except TooFewBits:
        blueprint = None
    if blueprint:
        n, k = blueprint.n, blueprint.k
    elif k := given.code.k or sum(given.quantizer.bits or ()):
        n = given.code.n or max(15, 3 * k)
    else:
        n, k = given.code.n or 2, max(1, (given.code.n or 2) - 1)
    judge = _Judge(given, n)
    chosen, recommendation = judge.option(k, blueprint), _recommend(given, n)
    if blueprint is None and chosen.verdict == "guaranteed":
        chosen = replace(chosen, verdict="not guaranteed", reason="quantizer.bits are too few")
    best = recommendation.code.k if recommendation else None
    first = max(1, (judge.sizer.fewest_bits() or 1) - 2)
    shown = {*range(first, min(n, first + _TABLE_ROWS)), k, best or k}
    table = [chosen if each == k else judge.option(each) for each in sorted(shown)]
    found = None
    if search:
        from treeloop.studies.code_search import search_codes

        if recommendation is None:
            raise InputError("--search: no k can run this plant, so there is no code to search for")
        recommendation, found = search_codes(recommendation, search, by, workers)
    return Design(
        name=given.name,
        estimator=judge.estimator,
        n=n,
        chosen=chosen,
        table=table,
        capacity=n * judge.channel.capacity,
        worst_p=judge.worst_p(chosen, blueprint),
        worst_p_any_k=max(filter(None, map(judge.worst_p, table)), default=None),
        notes=_notes(given, judge),
        recommendation=recommendation,
        search=found,
    )


def _recommend(given: Scenario, n: int) -> Scenario | None:
    """The k of least predicted error; failing a guarantee there, the nearest k that has one."""
    searched = given.code.first_block != "random"
    cleared = {"code.n": n, "code.k": None, "code.first_block": None, "quantizer": None}
    try:
        blueprint = resolve(load(given, cleared))
    except TooFewBits:
        return None
    judge = _Judge(given, n)
    nearby = sorted(
        range(max(1, blueprint.k - 4), min(n, blueprint.k + 5)), key=lambda k: abs(k - blueprint.k)
    )
    k = next((k for k in nearby if judge.option(k).verdict == "guaranteed"), blueprint.k)
    can_search = k <= limits.MAX_CODEBOOK_BITS and n <= limits.MAX_DENSE_CODED_BITS
    block = "best" if searched and can_search else None
    return load(given, cleared | {"code.k": k, "code.first_block": block})


def _notes(scenario: Scenario, judge: _Judge) -> list[str]:
    channel, notes = scenario.channel, []
    if channel.class_name:
        notes.append(
            "The theory does not apply to a channel.class. The exponents are for channel.p."
        )
    elif channel.kind in ("gilbert-elliott", "trace"):
        notes.append(
            "The theory does not apply to bursts or traces. The exponents are for independent "
            "losses at the same mean rate, which is too hopeful: check with `treeloop sweep`."
        )
    if (blind := _blind_steps(scenario)) and (radius := spectral_radius(judge.model.A)) > 1:
        notes.append(
            f"Delays and outages of up to {blind} steps leave the exponents as they are, "
            f"but multiply the error by about 2^{blind * math.log2(radius):.1f}."
        )
    if any(change.p is not None for change in scenario.changes):
        notes.append(f"The link is judged at its worst scheduled rate, {judge.channel.p:g}.")
    if scenario.code.kind != "tree" or scenario.code.density != 0.5:
        notes.append("The theory does not apply to this code. The exponents are for the paper's.")
    if channel.kind == "bsc":
        notes.append(
            "The guarantee is for maximum-likelihood decoding, which a list only approaches."
        )
    if judge.estimator == "source-aided":
        notes.append("The source prior often holds the plant well beyond what is guaranteed.")
    if math.isinf(judge.exponent(judge.channel, 1)):
        notes.append("The link loses nothing, so only the number of bits matters.")
    return notes
