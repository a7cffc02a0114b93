"""The paper's figures that follow from formulas alone."""

from pathlib import Path

import numpy as np

from treeloop import theory
from treeloop.common.coding.exponents import Memoryless
from treeloop.records.tables import write_csv
from treeloop.studies.plots import figure

_POINTS = 81


def exponent_curves(folder: Path) -> None:
    """Plot the error exponents against the code's rate, for erasures and for flips."""
    rows = []
    with figure(folder / "exponents.png", 2) as panels:
        channels = {"BEC(0.15)": theory.bec(0.15), "BSC(0.05)": theory.bsc(0.05)}
        for axes, (name, channel) in zip(panels, channels.items(), strict=True):
            rates = channel.capacity * np.linspace(0, 1, 2 * _POINTS) ** 2
            curves = {
                "E_ζ: Toeplitz codes": [channel.anytime_exponent(rate) for rate in rates],
                "E_r: random coding": [channel.random_coding_exponent(rate) for rate in rates],
                "union bound": [channel.union_bound_exponent(rate) for rate in rates],
            }
            for (label, values), style in zip(curves.items(), ("-", "--", ":"), strict=True):
                axes.plot(rates, values, style, label=label)
            axes.set(title=name, xlabel="rate R", ylabel="exponent β")
            axes.set(xlim=(0, None), ylim=(0, None))
            axes.legend()
            rows += [[name, *row] for row in zip(rates.tolist(), *curves.values(), strict=True)]
    write_csv(folder / "exponents.csv", ["channel", "rate", "E_zeta", "E_r", "union_bound"], rows)


def scalar_regions(folder: Path) -> None:
    """Plot the fastest scalar plant that can be stabilized, against the loss rate."""
    rows = []
    with figure(folder / "region-scalar.png", width=6.4) as (axes,):
        for name, channel_of, worst in (("BEC", theory.bec, 1.0), ("BSC", theory.bsc, 0.5)):
            chances = (worst * np.linspace(0.01, 1, _POINTS) ** 2).tolist()
            ours, earlier = (
                [2 ** theory.largest_log_mode(channel_of(p), 2, random) for p in chances]
                for random in (False, True)
            )
            (line,) = axes.plot(chances, ours, label=f"{name}, with E_ζ")
            axes.plot(chances, earlier, "--", color=line.get_color(), label=f"{name}, with E_r")
            rows += [[name, *row] for row in zip(chances, ours, earlier, strict=True)]
        axes.set(xlabel="erasure or flip probability", ylabel="largest |μ| per channel bit")
        axes.set(title="Scalar plants that can be stabilized in mean square")
        axes.set(xlim=(0, 1), ylim=(1, None))
        axes.legend()
    write_csv(folder / "region-scalar.csv", ["channel", "p", "mu_E_zeta", "mu_E_r"], rows)


def planar_regions(folder: Path) -> None:
    """Plot the pairs of unstable modes that can be stabilized, with and without feedback."""

    def boundary(channel: Memoryless) -> list[tuple[float, float]]:
        modes = np.linspace(0, theory.largest_log_mode(channel) * (1 - 1e-9), _POINTS).tolist()
        return [(a, theory.largest_second_mode(channel, a) or 0.0) for a in modes]

    lossy = theory.bec(0.2)
    modes = np.linspace(0, theory.feedback_log_mode(lossy) * (1 - 1e-9), _POINTS).tolist()
    bounds = [theory.feedback_second_mode(lossy, a) or (0.0, 0.0) for a in modes]
    plain = boundary(lossy)
    panels = {
        "Two unstable modes, without feedback": {
            "BEC(0.1)": boundary(theory.bec(0.1)),
            "BEC(0.2)": plain,
            "BSC(0.1)": boundary(theory.bsc(0.1)),
        },
        "BEC(0.2), with and without feedback": {
            "feedback: our outer bound": [(a, b[1]) for a, b in zip(modes, bounds, strict=True)],
            "no feedback": plain,
            "feedback: our inner bound (one queue)": [
                (a, b[0]) for a, b in zip(modes, bounds, strict=True)
            ],
        },
    }
    rows = []
    with figure(folder / "region-planar.png", 2) as both:
        for axes, (title, curves) in zip(both, panels.items(), strict=True):
            for name, logs in curves.items():
                points = 2 ** np.array([*logs, (logs[-1][0], 0.0)])
                axes.plot(*points.T, "--" if "outer" in name else "-", label=name)
                rows += [[title, name, *point] for point in points.tolist()]
            top = 1 + 1.45 * (axes.get_ylim()[1] - 1)
            axes.set(title=title, xlabel="|μ₁|", ylabel="|μ₂|", xlim=(1, top), ylim=(1, top))
            axes.legend(loc="upper right")
    write_csv(folder / "region-planar.csv", ["panel", "curve", "mu1", "mu2"], rows)
