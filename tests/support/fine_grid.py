"""Firmware that acts on arrival, simulated on a grid of a hundred points a step.

It shares no code with the product, and looks at its two queues at every point.
"""

import numpy as np
from scipy.linalg import expm

POINTS = 100


def firmware_run(A, B, x0, dt, law, there, back, dead=0):
    """Returns x and the acting input at every point.

    `there` and `back` have each step's delay in points, or NaN. `law` gets the newest x1 and the
    step. Inputs act `dead` points after the actuator has taken them.
    """
    m = len(A)
    moved = expm(np.block([[A, B], [np.zeros((1, m + 1))]]) * dt / POINTS)[:m]
    steps = len(there)
    measured_at = np.arange(steps) * POINTS + there
    usual = int(np.nanmedian(there)) % POINTS
    x, readings, commands = np.array(x0, float), [], []  # a command is its arrival and its input
    newest_reading = newest_command = -1
    states, inputs = [], [0.0] * dead
    u = 0.0
    for point in range(steps * POINTS):
        step, within = divmod(point, POINTS)
        if within == 0:
            readings.append(x[0])
            has_run = False
        came = np.flatnonzero(measured_at == point)
        is_news = len(came) and came.max() > newest_reading
        newest_reading = max([newest_reading, *came])
        later = measured_at[newest_reading + 1 :]
        news_will_come = ((later > point) & (later < (step + 1) * POINTS)).any()
        if not has_run and (is_news or (within == usual and not news_will_come)):
            y = readings[newest_reading] if newest_reading >= 0 else x0[0]
            commands.append((point + back[step], law(y, step)))
            has_run = True
        for made, (arrival, value) in enumerate(commands):
            if arrival == point and made > newest_command:
                newest_command, u = made, value
        inputs.append(u)
        states.append(x)
        x = moved @ np.append(x, inputs[point])
    return np.array(states), np.array(inputs[: len(states)])
