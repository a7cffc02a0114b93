"""From the scores of one run or of many to their summary."""

import math
from typing import Any

import numpy as np
from scipy.special import bdtrik, stdtrit

from treeloop.common.arrays import Floats
from treeloop.common.planning.blueprint import Blueprint, code_seed
from treeloop.common.planning.choice import policy
from treeloop.common.planning.delays import delay_figures
from treeloop.common.planning.loop_in_words import loop_in_words
from treeloop.common.protocol.messages import Outcome
from treeloop.common.scenario.schema import Scenario
from treeloop.common.streams import run_seed
from treeloop.scoring.below_floor import below_floor
from treeloop.scoring.frame_sizes import frame_sizes
from treeloop.scoring.heavy_tails import exact_floor, heavy_tail
from treeloop.scoring.outcome import judged
from treeloop.scoring.perfect_link import Failure
from treeloop.scoring.requirements import worst_first
from treeloop.scoring.scores import FROM_THE_PATH, FROM_THE_TARGET, Costs, Scores
from treeloop.scoring.summary import FORMAT, Run, Signal, Spread, Summary
from treeloop.scoring.trace_use import trace_use

GROWS = "it grows, and does not come back"  # the cause of a run that is lost within its limits
_FEWEST_CODES = 5  # with fewer, the median's interval covers far less often than it says
_CLEARLY_UNDER, _FEWEST_TO_TELL = 0.95, 20  # a 95% interval alone errs in one study of forty

_TOTALS = (
    *("containment_violations", "containment_checked", "noise_bound_violations"),
    *("missed_deadlines", "paths_lost", "paths_regained", "telemetry_gaps"),
    *("escapes", "fresh_starts", "blind_steps", "float_overflows"),
)
# Escapes keep coming only if a run has so many, beyond those that its pushes explain.
_MANY_ESCAPES, _ESCAPES_PER_PUSH = 5, 6


def finite(value: float) -> float | None:
    """Return the value, or None if it is not finite, since JSON has no infinity."""
    return float(value) if math.isfinite(value) else None


def quantile(values: Floats, share: float) -> float:
    """Return a quantile by interpolation, without turning infinite values into NaN."""
    ordered, position = np.sort(values), share * (len(values) - 1)
    low, high = float(ordered[math.floor(position)]), float(ordered[math.ceil(position)])
    return high if math.isinf(high) else low + (high - low) * (position % 1)


def mean_interval(values: Floats) -> list[float] | None:
    """Return Student's 95% interval for the mean, or None if there is none."""
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    half = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values))
    return [float(values.mean() - half), float(values.mean() + half)]


def median_interval(values: Floats) -> list[float | None] | None:
    """Return a 95% interval for the median, from order statistics, which suit any distribution."""
    if len(values) < 6:
        return None
    rank, ordered = int(bdtrik(0.025, len(values), 0.5)), np.sort(values)
    return [finite(ordered[rank]), finite(ordered[-1 - rank])]


def summarize(blueprint: Blueprint, scores: Scores, runs_per_code: int = 1) -> Summary:
    """Return the summary of some runs. Where they share codes, intervals are taken over codes."""
    scenario, costs = blueprint.scenario, scores["cost"]
    group = runs_per_code if runs_per_code < len(scores) else 1
    by_code, perfect = costs.reshape(-1, group), scores["perfect_link_cost"]
    steps, reference = scores["steps"].sum(), float(perfect.mean())
    counted = max(1, int(scores.lag_counts.sum()))
    sent = max(0, counted - int(scores["silent_steps"].sum()))
    ratio, ratio_interval = paired_ratio(costs, perfect, group)
    penalties = _penalties(scores, group, FROM_THE_TARGET)
    regulation = _penalties(scores, group, FROM_THE_PATH)
    elapsed_s, decode_s = scores["elapsed_s"].sum(), scores["decode_s"].sum()
    output_is_no_state = scenario.plant.den and scenario.plant.D
    figures = {
        "format": FORMAT,
        "name": scenario.name,
        **judged(blueprint, scores)._asdict(),
        "loop": loop_in_words(scenario, blueprint.links),
        "seed": scenario.seed,
        "estimator": blueprint.estimator,
        "n": blueprint.n,
        "k": blueprint.k,
        "every": blueprint.every,
        "quantizer": scenario.quantizer.kind,
        "bits": list(scenario.quantizer.bits or ()),
        "bin_width": list(scenario.quantizer.bin_width or ()),
        "steps": int(scores["steps"][0]) if len(scores) == 1 else blueprint.steps,
        "runs": len(scores),
        "diverged": int(scores["diverged"].sum()),
        "perfect_link_failures": int((scores["perfect_link_failure"] > Failure.NONE).sum()),
        "perfect_link_diverged": int((scores["perfect_link_failure"] == Failure.DIVERGES).sum()),
        **_excursions(scores),
        **penalties,
        **{f"regulation_{key}": each for key, each in regulation.items()},
        "below_floor": below_floor(
            blueprint, penalties["penalty"], penalties["floor"], _is_under_floor(scores, group)
        ),
        "weighted_cost": finite(scores["weighted_cost"].mean()),
        "perfect_weighted_cost": finite(scores["perfect_weighted_cost"].mean()),
        **heavy_tail(blueprint, scores),
        "cost": finite(costs.mean()),
        "cost_interval": _above_zero(mean_interval(by_code.mean(axis=1))),
        "cost_median": finite(quantile(costs, 0.5)),
        "cost_median_interval": median_interval(costs) if group == 1 else _by_code(by_code),
        "cost_p99": finite(quantile(costs, 0.99)),
        "perfect_link_cost": finite(reference),
        "cost_ratio": ratio,
        "cost_ratio_interval": ratio_interval,
        "peak_state": None if output_is_no_state else finite(scores["peak"].max()),
        "signals": _signals(scenario, scores),
        "worst_run": _worst_run(scenario, scores, runs_per_code),
        "lag_counts": scores.lag_counts.tolist(),
        "max_encoder_memory": int(scores["max_encoder_memory"].max()),
        "memory_cap_reached": bool(scores["max_encoder_memory"].max() >= blueprint.max_memory),
        "damaged_share": finite(scores["damaged_bits"].sum() / (max(1, sent) * blueprint.n)),
        "packets_sent": sent / counted,
        **frame_sizes(blueprint, sent / counted)._asdict(),
        "escapes_persist": escapes_persist(scenario, scores["escapes"].mean(), steps / len(scores)),
        **{name: int(scores[name].sum()) for name in _TOTALS},
        "delay": delay_figures(blueprint),
        "traces": trace_use(blueprint, scores["steps"]),
        "rejected_messages": 0,
        "decode_s_per_step": finite(decode_s / counted) if decode_s else None,
        "steps_per_second": finite(steps / elapsed_s) if elapsed_s else None,
    }
    summary = Summary.model_validate(figures)
    return with_open_ends(blueprint, summary) if summary.heavy_tail else summary


def _signals(scenario: Scenario, scores: Scores) -> dict[str, Signal]:
    signals = {}
    for place, (kind, (name, unit)) in enumerate(scenario.plant.signals.values()):
        each = scores.measures(place)
        spreads = map(_spread, (each.peak, each.overshoot, each.settling_s))
        with np.errstate(over="ignore"):
            signals[name] = Signal(kind, unit, finite(np.sqrt(np.mean(each.rms**2))), *spreads)
    return signals


def _spread(values: Floats) -> Spread | None:
    known = values[~np.isnan(values)]
    if not len(known):
        return None
    return Spread(*(finite(quantile(known, share)) for share in (0.5, 0.95, 1.0)))


def _worst_run(scenario: Scenario, scores: Scores, runs_per_code: int) -> Run:
    run = int(worst_first(scenario, scores)[0])
    return Run(run, run_seed(scenario.seed, run), code_seed(scenario, run, runs_per_code))


def with_open_ends(blueprint: Blueprint, summary: Summary) -> Summary:
    """Return a heavy-tailed summary, whose means are likely too low and have no upper bound."""
    means = ("penalty", "regulation_penalty", "cost", "cost_ratio")
    intervals = {f"{mean}_interval": getattr(summary, f"{mean}_interval") for mean in means}
    changed: dict[str, object] = {key: ends and [ends[0], None] for key, ends in intervals.items()}
    if summary.runs > 1 and (floor := exact_floor(blueprint)):
        changed |= {"floor": floor, "regulation_floor": floor, "below_floor": None}
    return summary.model_copy(update=changed)


def escapes_persist(scenario: Scenario, escapes: float, steps: float) -> bool:
    """Return whether a run's escapes are too many for chance and for the scenario's pushes."""
    beyond = escapes - _ESCAPES_PER_PUSH * sum(bool(change.push) for change in scenario.changes)
    return bool(beyond >= max(_MANY_ESCAPES, policy.STEADY_ESCAPE_SHARE * steps))


def paired_ratio(
    costs: Floats, references: Floats, group: int
) -> tuple[float | None, list[float] | None]:
    """Return the ratio of the two means, and its 95% interval over groups of so many runs.

    Both meet the same noise, so the ratio is far better known than either of them.
    """
    reference = float(references.mean())
    ratio = finite(float(costs.mean()) / reference) if 0 < reference < math.inf else None
    if ratio is None:
        return None, None
    residual = (costs - ratio * references).reshape(-1, group).mean(axis=1) / reference
    return ratio, _above_zero(mean_interval(ratio + residual))


def penalties_of(scores: Scores, names: Costs = FROM_THE_TARGET) -> Floats:
    """Return each run's own penalty, against the perfect link under the same noise."""
    with np.errstate(all="ignore"):
        return scores[names.own] / scores[names.perfect]


def _penalties(scores: Scores, group: int, names: Costs) -> dict[str, Any]:
    each, perfect = penalties_of(scores, names), scores[names.perfect]
    penalty, interval = paired_ratio(scores[names.own], perfect, group)
    known = not np.isnan(each).any()
    by_code = median_interval(each) if group == 1 else _by_code(each.reshape(-1, group))
    return {
        "penalty": penalty,
        "penalty_interval": interval,
        "penalty_median": finite(quantile(each, 0.5)) if known else None,
        "penalty_median_interval": by_code if known else None,
        "floor": paired_ratio(scores[names.floor], perfect, len(scores))[0],
    }


def _is_under_floor(scores: Scores, group: int) -> bool:
    """Return whether the runs cost less than their floors, by clearly more than chance."""
    interval = paired_ratio(scores["weighted_cost"], scores["floor_cost"], group)[1]
    return bool(interval and interval[1] < _CLEARLY_UNDER and len(scores) >= _FEWEST_TO_TELL)


def _excursions(scores: Scores) -> dict[str, int | None]:
    """Return how many runs ran away or overran the quantizer, and the earliest step of each."""

    def first(figure: str) -> int | None:
        steps = scores[figure][scores[figure] >= 0]
        return int(steps.min()) if len(steps) else None

    last_return = int(scores["came_back_step"].max())
    return {
        "runaways": int(scores["runaway"].sum()),
        "runaway_step": first("runaway_step"),
        "came_back": int(scores["came_back"].sum()),
        "came_back_step": last_return if last_return >= 0 else None,
        "overruns": int((scores["overrun_step"] >= 0).sum()),
        "overrun_step": first("overrun_step"),
    }


def run_summary(
    blueprint: Blueprint, scores: Scores, outcome: Outcome, rejected: int = 0
) -> Summary:
    extra = {"verdict": outcome.verdict, "cause": outcome.cause, "rejected_messages": rejected}
    if scores["grows"][0] and outcome.verdict == "completed":
        extra |= {"verdict": "diverged", "cause": GROWS}
    return summarize(blueprint, scores).model_copy(update=extra)


def unscored_summary(scenario: Scenario, outcome: Outcome) -> Summary:
    """Return the summary of a run that cannot be scored: its scheme and its outcome alone."""
    known = {
        "format": FORMAT,
        "name": scenario.name,
        "seed": scenario.seed,
        "estimator": scenario.controller.estimator or "",
        "n": scenario.code.n or 0,
        "k": scenario.code.k or 0,
        "every": scenario.code.spacing,
        "bin_width": scenario.quantizer.bin_width or (),
        "steps": outcome.steps,
        "verdict": outcome.verdict,
        "cause": outcome.cause,
    }
    known |= {"runs": 1, "diverged": 0, "lag_counts": (), "traces": (), "requirements": ()}
    required = (name for name, field in Summary.model_fields.items() if field.is_required())
    return Summary.model_validate(dict.fromkeys(required) | known)


def _above_zero(interval: list[float] | None) -> list[float] | None:
    return interval and [max(0.0, end) for end in interval]


def _by_code(costs: Floats) -> list[float | None] | None:
    """Return Woodruff's interval for the median of all runs, with each code as one cluster."""
    below = mean_interval((costs <= quantile(costs.ravel(), 0.5)).mean(axis=1))
    if below is None or len(costs) < _FEWEST_CODES:
        return None
    half = min(0.5, max((below[1] - below[0]) / 2, 1 / math.sqrt(costs.size)))
    return [finite(quantile(costs.ravel(), share)) for share in (0.5 - half, 0.5 + half)]
