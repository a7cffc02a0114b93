"""`treeloop.scoring.audit`, for one step."""

import math

from treeloop.common.arrays import Floats
from treeloop.scoring.audit import ROUNDING, SLACK

from ..arithmetic import copy_square, driven, row_times, squared_distance, whitening
from ..compiling.pipeline import part
from ..observer.plant import Plant
from ..structs import Belief, Model, Scratch


@part
def outside_set(model: Model, x: Floats, belief: Belief, scratch: Scratch) -> bool:
    """Return whether the true state lies outside the filter's box or ellipsoid."""
    c, largest, ball, outside = model.chained, 0.0, 0.0, False
    for i in range(c + 1):
        largest = max(largest, belief.size[i])
    if model.ellipsoid:
        copy_square(belief.matrix, scratch.square, c)
    for i in range(model.states):
        z = rounding = offset = 0.0
        for j in range(model.states):
            z += model.T[i, j] * (x[j] - belief.centre[j])
            offset += model.T[i, j] * (x[j] - belief.mean[j])
            rounding += ROUNDING * abs(model.T[i, j]) * (abs(x[j]) + abs(belief.centre[j]))
        z = max(abs(z) - rounding, 0.0)
        if i < c:
            outside |= z > belief.size[i] + SLACK * largest
            scratch.pull[i] = offset
            scratch.square[i, i] += c * rounding * rounding
        else:
            ball += z * z
    if model.ellipsoid:
        whitening(scratch.square, c, scratch.factor)
        outside |= squared_distance(scratch.factor, scratch.pull, c) > 1 + 1e-4
    return bool(outside or math.sqrt(ball) > belief.size[c] + SLACK * largest)


@part
def outside_noise(model: Model, plant: Plant, step: int, jump: Floats, scratch: Scratch) -> bool:
    """Return whether a step took more noise than the model allows. A push is no noise."""
    m, outside, follows = plant.states, False, step > 0
    for i in range(model.outputs):
        noise = abs(plant.y[i] - row_times(model.C, i, plant.x, m)) - ROUNDING * abs(plant.y[i])
        outside |= noise > plant.sensor_bound[i] * (1 + SLACK)
    for i in range(m):
        follows &= jump[i] == 0
    driven(model, plant.acting, step, scratch.push)
    for i in range(m if follows else 0):
        moved = row_times(model.A, i, plant.before, m) + scratch.push[i]
        noise = abs(plant.x[i] - moved) - ROUNDING * abs(plant.x[i])
        outside |= noise > plant.process_bound[i] * (1 + SLACK)
    return outside


@part
def overrun(model: Model, y: Floats, belief: Belief) -> bool:
    """Return whether a measurement lies over half a span from its prediction."""
    beyond = False
    for i in range(model.sent):
        distance = abs(y[model.output[i]] - row_times(model.C_sent, i, belief.centre, model.states))
        beyond |= distance / (model.bin_width[i] * (model.modulus[i] + 1)) > 0.5
    return beyond
