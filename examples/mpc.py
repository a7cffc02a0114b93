"""A packetized MPC with input limits. It needs OSQP: `pip install osqp`.

Each command carries the whole plan. So when commands are lost, the actuator goes on with inputs
that were optimized for the limits, and the problem is solved only once a step.
"""

import numpy as np
import osqp
from scipy import linalg, signal, sparse


class PacketizedMpc:
    """Minimizes the sum of x'Qx + u'Ru over `steps` steps, with each |u| at most `limit`."""

    def __init__(self, A, B, dt, Q, R, limit, steps):
        A, B, Q, R = np.array(A), np.array(B), np.diag(Q), np.diag(R)
        A, B, *_ = signal.cont2discrete((A, B, np.eye(len(A)), 0 * B), dt)
        states, inputs = B.shape

        # The states to come are free · x + forced · (all planned inputs).
        powers = [np.linalg.matrix_power(A, ahead) for ahead in range(steps + 1)]
        free = np.vstack(powers[1:])
        forced = np.zeros((steps, states, steps, inputs))
        for row, column in zip(*np.tril_indices(steps), strict=True):
            forced[row, :, column] = powers[row - column] @ B
        forced = forced.reshape(steps * states, steps * inputs)

        # The last state is weighted by what the LQR would cost from there on.
        weights = linalg.block_diag(*[Q] * (steps - 1), linalg.solve_discrete_are(A, B, Q, R))
        curvature = forced.T @ weights @ forced + np.kron(np.eye(steps), R)
        self.slope = forced.T @ weights @ free
        self.limit, self.steps = limit, steps

        size = steps * inputs
        self.solver = osqp.OSQP()
        self.solver.setup(
            P=sparse.csc_matrix(np.triu(curvature)),
            q=np.zeros(size),
            A=sparse.csc_matrix(np.eye(size)),
            l=np.full(size, -limit),
            u=np.full(size, limit),
            eps_abs=1e-7,
            eps_rel=1e-7,
            verbose=False,
        )

    def plan(self, estimate, step):
        self.solver.update(q=self.slope @ estimate)
        inputs = self.solver.solve(raise_error=False).x
        # The solver keeps the limits only to within its tolerance.
        return np.clip(inputs, -self.limit, self.limit).reshape(self.steps, -1)
