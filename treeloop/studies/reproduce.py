"""The paper's experiments, and a table of its numbers beside ours."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from treeloop import theory
from treeloop.common.arrays import Floats
from treeloop.common.errors import InputError, option
from treeloop.common.streams import run_seed
from treeloop.records.folder import writing
from treeloop.records.tables import write_csv
from treeloop.scenarios import load
from treeloop.scoring.summary import Summary
from treeloop.simulation.batch import Progress
from treeloop.simulation.simulate import simulate
from treeloop.studies import paper_theory
from treeloop.studies.plots import figure, log_axis, plot_distributions
from treeloop.studies.sweep import Sweep, sweep

KS = (3, 4, 5, 6, 7)
_N, _STEPS, _CHANNEL = 15, 100, theory.bec(0.3)
_ENOUGH_EVENTS = 30
_READINGS = {
    "cart-stick": ("noise as printed", "the printed noise is too strong for 3°"),
    "cart-stick-canonical": ("std 0.01, canonical coordinates", "median over runs"),
}


@dataclass(frozen=True)
class Finding:
    quantity: str
    paper: str
    ours: str
    reason: str = ""


def reproduce(
    folder: Path,
    quick: bool = False,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[Finding]:
    """Write each of the paper's figures as PNG and CSV, and return its numbers beside ours."""
    if (folder / "findings.csv").exists():
        raise InputError(
            f"{option('out')}: {folder} holds figures already, which are kept. "
            "Choose another folder"
        )
    plant = load("three-state", steps=_STEPS, seed=seed)  # refuses a bad seed before any work
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    codes, runs = (100, 20) if quick else (1000, 100)
    study = sweep(plant, {"code.k": KS}, codes=codes, runs=runs, workers=workers, progress=progress)
    paper_theory.exponent_curves(folder)
    paper_theory.scalar_regions(folder)
    paper_theory.planar_regions(folder)
    findings = [
        *_closed_forms(),
        *_cart_stick(folder, 30 if quick else 200, seed),
        *_costs(folder, study),
        *_error_against_delay(folder, study.summaries),
    ]
    write_csv(
        folder / "findings.csv", ["quantity", "paper", "ours", "reason"], map(astuple, findings)
    )
    return findings


def _exponent(k: int) -> float:
    return _N * _CHANNEL.anytime_exponent(k / _N)


def _closed_forms() -> list[Finding]:
    cart, three = (theory.requirement(load(name).plant.A) for name in ("cart-stick", "three-state"))
    misprint, by_its_theorem = "a misprint: log₂ 7.55 = 2.92", "the paper's own theorem gives ours"
    rounded = "the paper rounds the characteristic polynomial first"
    return [
        Finding("cart-stick: bits needed", "2.1", f"{cart.bits:.4f}", misprint),
        Finding("cart-stick: nβ needed", "4.1035", f"{cart.exponent:.4f}", rounded),
        Finding("nβ achievable, k = 5", "4.27", f"{_exponent(5):.4f}", by_its_theorem),
        Finding("three-state: least k", "2", str(math.floor(three.bits) + 1)),
        Finding("three-state: nβ needed", "2.29", f"{three.exponent:.4f}"),
        *(
            Finding(f"nβ achievable, k = {k}", printed, f"{_exponent(k):.4f}")
            for k, printed in ((3, "6.3"), (7, "2.32"), (8, "1.32"))
        ),
    ]


def _cart_stick(folder: Path, runs: int, seed: int) -> list[Finding]:
    """Plot one run of the cart and stick for each reading of its noise, and find the peak angle."""
    findings, rows = [], []
    with figure(folder / "cart-stick.png", 2) as (angle, norm):
        for name, (reading, reason) in _READINGS.items():
            result = simulate(name, steps=_STEPS, seed=seed)
            seconds = result["step"] * result.scenario.plant.dt
            curves = np.degrees(result.x[:, 0]), np.linalg.norm(result.x, axis=1)
            angle.plot(seconds, curves[0], lw=1.2, label=reading)
            norm.plot(seconds, curves[1], lw=1.2)
            rows += [[name, *row] for row in np.column_stack([seconds, *curves]).tolist()]
            paths = (
                simulate(name, steps=_STEPS, seed=run_seed(seed, run)).x for run in range(runs)
            )
            peaks = [np.abs(x[:, 0]).max() for x in paths]
            ours = f"{np.degrees(np.median(peaks)):.1f}°"
            findings.append(Finding(f"peak angle, {reading}", "3°", ours, reason))
        angle.axhspan(-3, 3, color="#EEEEEE", zorder=0, label="the paper's ±3°")
        angle.set(xlabel="time (s)", ylabel="stick angle (degrees)")
        angle.set(title="The cart-stick through BEC(0.3)")
        angle.margins(y=0.35)
        angle.legend(loc="upper left", ncols=2, fontsize=8)
        norm.set(xlabel="time (s)", ylabel="‖x‖", ylim=(0, None))
    write_csv(folder / "cart-stick.csv", ["scenario", "time_s", "angle_deg", "norm"], rows)
    return findings


def _costs(folder: Path, study: Sweep) -> list[Finding]:
    """Plot the three-state plant's cost by code and by k, and compare it with the paper's."""
    by_code = study.costs.mean(axis=2)
    medians, means = np.median(by_code, axis=1), by_code.mean(axis=1)
    perfect = study.points[0]["perfect_link_cost"]
    with figure(folder / "cost-cdf.png", width=7) as (axes,):
        plot_distributions(axes, {f"k = {k}": costs for k, costs in zip(KS, by_code, strict=True)})
        axes.set(xlabel="a code's mean cost", ylabel="share of codes at or below it")
        axes.set(
            title=f"Three-state plant: {by_code.shape[1]:,} codes, {study.costs.shape[2]} runs each"
        )
    with figure(folder / "cost-against-k.png", width=6.4) as (axes,):
        axes.plot(KS, medians, "o-", label="median over codes")
        axes.plot(KS, means, "s--", label="mean over codes")
        axes.axhline(perfect, color="black", linestyle=":", label="perfect link")
        axes.set(xlabel="source bits per step, k", ylabel="cost", xticks=KS)
        axes.set(title="Resolution against protection")
        log_axis(axes, "y")
        axes.legend()
    rows = ([KS[i], code, float(cost)] for (i, code), cost in np.ndenumerate(by_code))
    write_csv(folder / "cost-cdf.csv", ["k", "code", "mean_cost"], rows)
    table = zip(KS, medians.tolist(), means.tolist(), strict=True)
    write_csv(folder / "cost-against-k.csv", ["k", "median", "mean"], table)
    reasons = {
        15: f"the printed law is unstable and δ is not given; a perfect link costs {perfect:.1f}",
        30: "twice the paper's threshold, for comparison",
    }
    return [
        Finding("best k, by median cost", "5", str(KS[int(medians.argmin())])),
        Finding("median cost, k = 3 to 7", "–", ", ".join(f"{cost:.1f}" for cost in medians)),
        *(
            Finding(
                f"codes that cost under {limit}, k = {k}",
                printed if limit == 15 else "–",
                f"{(by_code[KS.index(k)] < limit).mean():.0%}",
                reason,
            )
            for limit, reason in reasons.items()
            for k, printed in ((5, "over 95%"), (6, "85%"))
        ),
    ]


def measured_slope(lag_counts: list[int]) -> float | None:
    """Return the fitted slope of −log₂ P(lag = d), over the lags that were seen often enough."""
    counts: Floats = np.array([*lag_counts[1:], 0], dtype=np.float64)
    usable = counts[: int(np.argmax(counts < _ENOUGH_EVENTS))]
    if len(usable) < 2:
        return None
    return -float(np.polyfit(np.arange(len(usable)), np.log2(usable), 1)[0])


def _error_against_delay(folder: Path, points: Sequence[Summary]) -> list[Finding]:
    """Plot how often each lag occurred beside its bound, and compare the slopes."""
    findings, rows = [], []
    with figure(folder / "error-against-delay.png", width=6.4) as (axes,):
        for k, point in zip(KS, points, strict=True):
            counts = np.array(point.lag_counts)
            delays = np.flatnonzero(counts[1:]) + 1
            shares = counts[delays] / counts.sum()
            # Averaged over the ensemble, the bound has E_r; from k = 4 on that equals E_ζ.
            bound = 2 ** (-_N * _CHANNEL.random_coding_exponent(k / _N) * delays)
            (dots,) = axes.plot(delays, shares, "o", label=f"k = {k}")
            axes.plot(delays, bound, lw=1, color=dots.get_color())
            columns = (each.tolist() for each in (delays, counts[delays], shares, bound))
            rows += [[k, *row] for row in zip(*columns, strict=True)]
            if k >= 5 and (slope := measured_slope(point.lag_counts)):
                name = f"slope of log₂ P(lag = d), k = {k}"
                reason = "a fit over the first few delays"
                findings.append(Finding(name, f"{_exponent(k):.2f}", f"{slope:.2f}", reason))
        axes.set(xlabel="delay d (steps)", ylabel="P(oldest undecoded step is d back)")
        axes.set(
            title="Measured (dots) and the bound 2^(−n·E_r·d) (lines)", ylim=(0.5 / counts.sum(), 1)
        )
        log_axis(axes, "y")
        axes.legend()
    write_csv(
        folder / "error-against-delay.csv", ["k", "delay", "events", "measured", "bound"], rows
    )
    return findings
