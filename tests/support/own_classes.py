"""Plants and laws as users write them, for scenarios to name."""

import numpy as np


class Soft:
    """The model, with a spring that gives way, a lag of its own, and a sensor that bends."""

    def __init__(self, A, B, C):
        self.A, self.B, self.C, self.force = np.array(A), np.array(B), np.array(C), 0.0

    def advance(self, x, u):
        self.force = 0.02 * self.force + 0.98 * u
        x += 1e-3 * np.sin(x) - 1e-3 * x  # it may change what it is given
        return self.A @ x + self.B @ self.force

    def measure(self, x):
        return list(self.C @ x + 1e-4 * np.tanh(self.C @ x))


class Gain:
    """State feedback with a weak integrator. It fails at a given step, or at rest."""

    def __init__(self, K, fails_at=-1, divides=False):
        self.K, self.fails_at, self.divides, self.total = np.array(K), fails_at, divides, 0.0

    def control(self, estimate, step):
        if step == self.fails_at:
            raise ValueError("as planned")
        if self.divides and step > 10:
            1 / float(np.abs(estimate).sum())
        self.total += 1e-3 * estimate
        return -self.K @ (estimate + self.total)


class Derivative:
    def __init__(self, kp, kd):
        self.kp, self.kd, self.before = kp, kd, None

    def update(self, measurement, step):
        before, self.before = self.before if step else measurement, measurement
        return -self.kp * measurement - self.kd * (measurement - before)


class Planner:
    """State feedback that predicts its own inputs, and notes the steps at which it is called."""

    def __init__(self, A, B, K, rows):
        self.closed, self.K, self.rows = np.array(A) - np.array(B) @ K, np.array(K), rows
        self.steps = []
        PLANNERS.append(self)

    def plan(self, estimate, step):
        self.steps.append(step)
        power = np.linalg.matrix_power
        return [-self.K @ power(self.closed, ahead) @ estimate for ahead in range(self.rows)]


class Returns:
    def __init__(self, value):
        self.value = value

    def plan(self, estimate, step):
        return self.value


PLANNERS = []
