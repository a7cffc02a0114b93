"""The filter's model of a plant that strays: more process noise, and disturbance states.

A lasting error biases a Kalman filter's estimate and its innovations, which then overrun the bins.
Constant disturbances, one for each output, remove both biases (Pannocchia and Rawlings, 2003).
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from treeloop.common.arrays import Floats, spectral_radius
from treeloop.common.planning.sizing.zooming import SettledFilter
from treeloop.common.plant.kalman import lyapunov_sum
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.noise import Noise

# A disturbance is learned at this share of the rate at which the filter forgets any other error.
# Faster learning adds noise to the estimate, and leaves less margin for errors in the model.
_SHARE_OF_RATE = 0.25
# Its time constant stays between these numbers of steps. Plans are made for runs of a thousand.
_QUICKEST_STEPS, _SLOWEST_STEPS = 20, 200
_LASTING = 1e-3  # of its first effect on the innovations: what must be left of that in the end
_DISTINCT = 0.05  # the sine of the angle by which a disturbance must show otherwise than the others


def with_more_noise(model: LinearModel, std: Floats) -> LinearModel:
    """Return the model with further process noise of this deviation on each state."""
    if not std.any():
        return model
    G = np.hstack([model.G, np.eye(model.states)[:, std > 0]])
    return replace(model, G=G, process=model.process.with_more(std[std > 0]))


def with_wider_start(model: LinearModel, bound: Floats) -> LinearModel:
    """Return the model with a first state that may lie further from x0, by this much."""
    return replace(model, initial=Noise(model.initial.bound + bound)) if bound.any() else model


def with_disturbances(model: LinearModel, settled: SettledFilter) -> LinearModel:
    """Return the filter's model with a disturbance for each output, driven by slight noise.

    Loads on the inputs come first, since that is what a disturbance most often is. Then come drifts
    of single states, and last offsets of the sensors, each only if it shows in a way of its own.
    """
    m, sent = model.states, list(settled.sent)
    on_states = np.hstack([model.B, np.eye(m), np.zeros((m, model.outputs))])
    on_outputs = np.eye(model.outputs, on_states.shape[1], model.inputs + m)
    pull = model.A @ settled.update.gain
    kept = model.A - pull @ settled.C
    # How far a unit of each leaves the settled innovations from zero, in their own deviations.
    deviations = np.sqrt(settled.update.innovation.diagonal())[:, None]
    C, at_once = settled.C / deviations, on_outputs[sent] / deviations
    entering = on_states - pull @ on_outputs[sent]
    shown = C @ np.linalg.solve(np.eye(m) - kept, entering) + at_once
    # One that the plant's own integrators take up shows only for a while, and cannot be learned.
    passing = (entering * (lyapunov_sum(kept.T, C.T @ C) @ entering)).sum(axis=0)
    lasting = (shown**2).sum(axis=0) > _LASTING**2 * (passing + (at_once**2).sum(axis=0))
    chosen = _distinct(shown * lasting)
    rate = _SHARE_OF_RATE * (1 - spectral_radius(kept))
    rate = min(max(rate, 1 / _SLOWEST_STEPS), 1 / _QUICKEST_STEPS)
    std = rate * np.linalg.norm(np.linalg.pinv(shown[:, chosen]), axis=1)
    count = len(chosen)
    A = block_diag(model.A, np.eye(count))
    A[:m, m:] = on_states[:, chosen]
    return replace(
        model,
        A=A,
        B=np.vstack([model.B, np.zeros((count, model.inputs))]),
        C=np.hstack([model.C, on_outputs[:, chosen]]),
        G=block_diag(model.G, np.eye(count)),
        process=model.process.with_more(std),
        x0=np.append(model.x0, np.zeros(count)),
        initial=Noise(np.append(model.initial.bound, np.zeros(count))),
        disturbances=count,
    )


def _distinct(columns: Floats) -> list[int]:
    """Return the places of the first columns that are each clearly independent of those before."""
    chosen, basis = [], np.empty((0, len(columns)))
    for place, column in enumerate(columns.T):
        rest = column - basis.T @ (basis @ column)
        if np.linalg.norm(rest) > _DISTINCT * np.linalg.norm(column):
            chosen.append(place)
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return chosen
