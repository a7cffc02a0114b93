"""`Hypercuboid`, `Kalman` and `ZoomingKalman`. Each step changes a belief in place."""

import math

from treeloop.common.arrays import Floats, Integers
from treeloop.controller.filters.filter import LARGEST
from treeloop.controller.filters.kalman import CLEAR_ODDS

from ..arithmetic import cap, copy, copy_square, driven, move, row_times, sandwich, times, whitening
from ..compiling.pipeline import part
from ..observer.quantizer import correct_track, place, pull_towards, scale_of, widened
from ..structs import Belief, Correction, Model, Scratch
from .ellipsoid import correct_ellipsoid, spread_ellipsoid


@part
def place_in_table(model: Model, count: int, step: int) -> int:
    """Return the index of a step's correction in a table of `count`, whose end repeats."""
    return step if step < count else count - model.cycle + (step - count) % model.cycle


@part
def set_initial(model: Model, belief: Belief) -> None:
    copy(model.x0, belief.mean, model.states)
    copy(model.x0, belief.centre, model.states)
    copy(model.box_initial, belief.size, model.chained + 1)
    copy_square(model.initial_matrix, belief.matrix, model.states)
    belief.zoom = 0


@part
def copy_belief(model: Model, source: Belief, target: Belief) -> None:
    copy(source.mean, target.mean, model.states)
    copy(source.centre, target.centre, model.states)
    copy(source.size, target.size, model.chained + 1)
    if model.kalman or model.ellipsoid:
        copy_square(source.matrix, target.matrix, model.states)
    target.zoom = source.zoom


@part
def predict(
    model: Model, belief: Belief, acting: Floats, step: int, decoded: bool, scratch: Scratch
) -> None:
    """Move a belief on to `step`. If that is `decoded`, a table may have its covariance."""
    m, sizes = model.states, model.chained + 1
    driven(model, acting, step, scratch.push)
    move(model.A, belief.mean, scratch.push, m, scratch.moved)
    belief.zoom = max(0, belief.zoom - model.narrowing)
    if model.has_set:
        move(model.A, belief.centre, scratch.push, m, scratch.moved)
        move(model.box_moved, belief.size, model.box_noise, sizes, scratch.moved)
        for i in range(sizes):
            belief.size[i] = min(belief.size[i], LARGEST)
    else:
        copy(belief.mean, belief.centre, m)
    if model.ellipsoid:
        spread_ellipsoid(model, belief.matrix, scratch)
    elif model.kalman and not (decoded and model.tabled):
        sandwich(model.A, belief.matrix, m, m, scratch.half, belief.matrix)
        for i in range(m):
            for j in range(m):
                belief.matrix[i, j] += model.W[i, j]
        cap(belief.matrix, m, 1.0)


@part
def correct(
    model: Model, update: Correction, belief: Belief, symbol: Integers, step: int, scratch: Scratch
) -> None:
    """Correct a belief by a symbol of the decoded prefix."""
    m = model.states
    if model.zooming:
        correct_track(model, update, belief, symbol, step, scratch)
        copy_square(update.covariance, belief.matrix, m)
        cap(belief.matrix, m, scale_of(belief.zoom) * scale_of(belief.zoom))
        return
    place(model, symbol, belief.centre, step, belief.zoom, scratch)
    if model.has_set:
        pull_towards(model, model.box_gain, belief.centre, scratch)
        move(model.box_kept, belief.size, model.box_measured, model.chained + 1, scratch.moved)
    if model.kalman:
        pull_towards(model, update.gain, belief.mean, scratch)
        copy_square(update.covariance, belief.matrix, m)
    elif model.ellipsoid:
        correct_ellipsoid(model, belief, scratch)
    else:
        copy(belief.centre, belief.mean, m)


@part
def correct_ahead(
    model: Model, update: Correction, belief: Belief, symbol: Integers, step: int, scratch: Scratch
) -> bool:
    """Correct a belief by a symbol beyond a gap if it is clear which bin is meant, and say so."""
    if not model.kalman or belief.zoom or update.start_level:
        return False
    if not place(model, symbol, belief.mean, step, belief.zoom, scratch):
        belief.zoom = widened(model, belief.zoom)
        return False
    m, C, P, pull = model.states, model.C_sent, belief.matrix, scratch.pull
    sandwich(C, P, model.sent, m, scratch.half, scratch.square)
    for i in range(model.sent):
        span, variance = model.bin_width[i] * model.modulus[i], scratch.square[i, i]
        margin = span * (span - 2 * abs(scratch.y[i] - scratch.predicted[i]))
        if margin < 2 * CLEAR_ODDS * (variance + model.noise[i, i]):
            return False
    for i in range(model.sent):
        for j in range(m):
            pull[j] = row_times(P, j, C[i], m)
        total = model.noise[i, i] + row_times(C, i, pull, m)
        innovation = scratch.y[i] - row_times(C, i, belief.mean, m)
        for j in range(m):
            belief.mean[j] += pull[j] * innovation / total
            for other in range(m):
                P[j, other] -= pull[j] * pull[other] / total
    return True


@part
def correct_by_floats(
    model: Model, update: Correction, belief: Belief, floats: Floats, scratch: Scratch
) -> None:
    """Correct a belief by a plain packet, and leave its outputs in `scratch.y`."""
    if model.sends_estimate:
        copy(floats, belief.mean, model.states)
        copy_square(model.sensors_covariance, belief.matrix, model.states)
        times(model.C, floats, model.outputs, model.states, scratch.y)
    else:
        copy(floats, scratch.y, model.outputs)
        pull_towards(model, update.gain, belief.mean, scratch)
        copy_square(update.covariance, belief.matrix, model.states)


@part
def kalman_correction(model: Model, P: Floats, update: Correction, scratch: Scratch) -> None:
    """Work out a baseline's correction, which depends on the steps that were lost."""
    m, sent, S, gain = model.states, model.sent, scratch.square, update.gain
    sandwich(model.C_sent, P, sent, m, scratch.half, S)
    for i in range(sent):
        for j in range(sent):
            S[i, j] += model.noise[i, j]
        update.std[i] = math.sqrt(max(S[i, i], model.noise[i, i]))
    whitening(S, sent, update.whiten)
    for row in range(m):  # P Cᵀ S⁻¹
        for j in range(sent):
            scratch.pull[j] = 0.0
            for i in range(sent):
                scratch.pull[j] += scratch.half[i, row] * update.whiten[i, j]
        for j in range(sent):
            gain[row, j] = row_times(update.whiten, j, scratch.pull, sent)
        for column in range(m):
            scratch.factor[row, column] = 1.0 if row == column else 0.0
            for j in range(sent):
                scratch.factor[row, column] -= gain[row, j] * model.C_sent[j, column]
    sandwich(scratch.factor, P, m, m, scratch.half, update.covariance)
    sandwich(gain, model.noise, m, sent, scratch.half, S)
    for i in range(m):
        for j in range(i + 1):
            both = update.covariance[i, j] + S[i, j] + update.covariance[j, i] + S[j, i]
            update.covariance[i, j] = update.covariance[j, i] = both / 2
