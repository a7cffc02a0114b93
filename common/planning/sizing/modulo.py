"""Sharing k bits among the outputs, and the bin widths that keep every bin unambiguous.

The controller can tell which bin is meant if δ(2^k − 1) covers the width of its predicted
measurement, at every step from the first. That width is Γδ + c, so the narrowest bins solve a
linear system, and exist only if diag(2^k − 1)⁻¹Γ has spectral radius below one. With one output
Γ = Σ|aᵢ|, the paper's rate threshold.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.limits import MAX_BITS_PER_OUTPUT
from treeloop.common.planning.sizing.zooming import sent_outputs
from treeloop.common.plant.canonical_form import BoxDynamics, CanonicalForm, candidate_forms
from treeloop.common.plant.model import LinearModel

_MARGIN = 1 + 1e-6  # keeps the bins wide enough after rounding them to eight digits
_SILENT_SPAN = 1e-6  # for an output that no noise reaches, where any width would do


@dataclass(frozen=True, eq=False)
class ModuloSizing:
    """A quantizer for the outputs in `form.outputs`."""

    form: CanonicalForm
    box: BoxDynamics
    bits: tuple[int, ...]
    bin_width: tuple[float, ...]
    error: float  # the norm of the settled box, in the user's coordinates


class FormSizer:
    """Sizes the quantizer for one canonical form."""

    def __init__(self, model: LinearModel, form: CanonicalForm) -> None:
        self.form = form
        self._shares: list[list[int]] = []  # from the fewest bits on, one more in each
        self.box = box = BoxDynamics.of(model, form)
        self._noise = model.sensor_bound[list(form.outputs)]
        carried, entering = box.moved @ box.kept, box.moved @ box.measured
        self.settles = spectral_radius(carried) < 1
        if not self.settles:
            return
        # The predicted size at each step is slope · (δ/2 + noise bound) + offset.
        slopes, offsets = [np.zeros_like(entering)], [box.initial]
        for _ in range(max(form.chains)):
            slopes.append(carried @ slopes[-1] + entering)
            offsets.append(carried @ offsets[-1] + box.noise)
        settle = np.linalg.inv(np.eye(len(carried)) - carried)
        self._settled = (settle @ entering, settle @ box.noise)
        self._slopes = box.to_outputs @ np.array([*slopes, self._settled[0]])
        offset = np.array([*offsets, self._settled[1]]) @ box.to_outputs.T
        self._offsets = 2 * (self._slopes @ self._noise + offset + self._noise)
        self.gain: Floats = self._slopes[-1]  # Γ: how the bin widths widen the predictions

    def _load(self, bits: Sequence[int]) -> float:
        return spectral_radius(self.gain / (2.0 ** np.array(bits) - 1)[:, None])

    def needed(self, bin_width: Floats) -> Floats:
        """Return the largest width that the predicted measurements have at any step."""
        widths: Floats = (self._slopes @ bin_width + self._offsets).max(axis=0)
        return widths

    def size(self, bits: Sequence[int]) -> ModuloSizing | None:
        """Return the narrowest bins that these bits keep unambiguous, or None if too few."""
        if self._load(bits) * _MARGIN**2 >= 1:
            return None
        gaps = (2.0 ** np.array(bits) - 1) / _MARGIN
        rows = np.arange(len(bits))
        offsets = np.where(self._offsets.max(axis=0) > 0, self._offsets, _SILENT_SPAN)
        offsets = np.maximum(offsets, 1e-9 * offsets.max())
        width = np.zeros(len(bits))
        for _ in range(len(offsets) * len(bits) + 1):  # solve for the worst steps until they stay
            worst = (self._slopes @ width + offsets).argmax(axis=0)
            solved = np.linalg.solve(
                np.diag(gaps) - self._slopes[worst, rows], offsets[worst, rows]
            )
            if np.array_equal(solved, width):
                break
            width = solved
        slope, offset = self._settled
        reach = width / 2 + self._noise
        size = self.box.kept @ (slope @ reach + offset) + self.box.measured @ reach
        error = float(np.hypot.reduce(self.box.to_states @ size))
        # Eight digits lie inside the margin, and are the same on every machine.
        rounded = tuple(float(f"{value:.8g}") for value in width)
        return ModuloSizing(self.form, self.box, tuple(bits), rounded, error)

    def share(self, k: int) -> ModuloSizing | None:
        """Give out k bits one at a time, each to the output where it helps most."""
        shares = self._shares
        if not shares:
            fewest = [int(np.log2(1 + own)) + 1 for own in np.diag(self.gain)]
            shares.append([min(MAX_BITS_PER_OUTPUT, count) for count in fewest])
        wanted = min(k, MAX_BITS_PER_OUTPUT * len(shares[0])) - sum(shares[0])
        while len(shares) <= wanted:
            bits = shares[-1]
            options = [
                [*bits[:i], bits[i] + 1, *bits[i + 1 :]]
                for i in range(len(bits))
                if bits[i] < MAX_BITS_PER_OUTPUT
            ]
            shares.append(options[0] if len(options) == 1 else min(options, key=self._rank))
        return self.size(shares[wanted]) if wanted >= 0 else None

    def _rank(self, bits: Sequence[int]) -> tuple[float, float]:
        sizing = self.size(bits)
        return (0.0, sizing.error) if sizing else (self._load(bits), 0.0)


class ModuloSizer:
    """Chooses the form and the quantizer for a plant."""

    def __init__(self, model: LinearModel) -> None:
        sizers = [FormSizer(model, form) for form in candidate_forms(model)]
        self.forms = [sizer for sizer in sizers if sizer.settles]
        self._shared: dict[int, ModuloSizing | None] = {}

    def share(self, k: int) -> ModuloSizing | None:
        """Return the best quantizer of k bits, or None if they are too few."""
        if k not in self._shared:
            self._shared[k] = _best([sizer.share(k) for sizer in self.forms])
        return self._shared[k]

    def with_bits(self, bits: Sequence[int]) -> ModuloSizing | None:
        """Return the best quantizer with these bits for each output, or None if too few."""
        sent = sent_outputs(bits)
        matching = [sizer for sizer in self.forms if sizer.form.outputs == sent]
        return _best([sizer.size([bits[i] for i in sent]) for sizer in matching])

    def fewest_bits(self) -> int | None:
        most = max((len(sizer.form.outputs) for sizer in self.forms), default=0)
        return next((k for k in range(1, MAX_BITS_PER_OUTPUT * most + 1) if self.share(k)), None)

    def guarantees(self, sizing: ModuloSizing, bin_width: Sequence[float]) -> bool:
        """Return whether these bins, in place of the derived ones, are never ambiguous either."""
        sizer = next(sizer for sizer in self.forms if sizer.form is sizing.form)
        width = np.array(bin_width)
        return bool((width * (2.0 ** np.array(sizing.bits) - 1) >= sizer.needed(width)).all())


def _best(sizings: list[ModuloSizing | None]) -> ModuloSizing | None:
    # Open loop is the last resort, however small its box: it never learns from a measurement.
    return min(
        (sizing for sizing in sizings if sizing),
        key=lambda sizing: (-sizing.form.chained, float(f"{sizing.error:.6g}")),
        default=None,
    )
