"""Plants as engineers have them, each as the `[plant]` table of a scenario."""

import numpy as np
from scipy.linalg import block_diag, expm

G = 9.81


def _plant(A, B, C, dt, process, sensor, continuous=True, **more):
    cut = {"kind": "truncated-gaussian"}
    noise = {"process_noise": cut | {"std": process}, "measurement_noise": cut | {"std": sensor}}
    return {"A": A, "B": B, "C": C, "dt": dt, "continuous": continuous, **noise, **more}


def _chain(length):
    return np.eye(length, k=1), np.eye(length)[:, -1:]


def _cart_pendulum(cart=1.0, bob=0.2, length=0.6):
    A = np.zeros((4, 4))
    A[0, 1] = A[2, 3] = 1
    A[1, 2], A[3, 2] = -bob * G / cart, (cart + bob) * G / (cart * length)
    return A, np.array([[0], [1 / cart], [0], [-1 / (cart * length)]])


def _springs(masses, stiffness=40.0, damping=0.3):
    """A free row of unit masses, pushed at both ends."""
    coupling = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    coupling[0, 0] = coupling[-1, -1] = 1
    A = np.block([[0 * coupling, np.eye(masses)], [-stiffness * coupling, -damping * coupling]])
    return A, np.eye(2 * masses)[:, [masses, -1]]


def _with_delay_states(A, B, dt, steps):
    m = len(A)
    held = expm(np.block([[A, B], [np.zeros((1, m + 1))]]) * dt)
    delayed = block_diag(held[:m, :m], np.eye(steps, k=1))
    delayed[:m, m] = held[:m, m]
    return delayed, np.eye(m + steps)[:, -1:]


def _rod(cells):
    A = 0.4 * (np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells))
    A[-1, -1] = -0.4  # insulated at its far end
    return A, np.eye(cells)[:, [0, cells // 2]]


def _drone():
    """Hovering: two horizontal axes of four states, then height and heading."""
    axis = np.diag([1.0, G, 1.0], k=1)
    A = block_diag(axis, axis, _chain(2)[0], _chain(2)[0])
    return A, np.eye(12)[:, [3, 7, 9, 11]] * [20, 20, 1, 5]


def own_plants():
    pendulum, rows = _cart_pendulum(), lambda m, *picked: np.eye(m)[list(picked)]
    return {
        "reactor, 1 state, 10 Hz": _plant(1.3, 1, 1, 0.1, 0.05, 0.02, continuous=False),
        "levitated ball, 2 states, 1 kHz": _plant(
            [[0, 1], [1960, 0]], [0, -25], [1, 0], 0.001, [1e-6, 1e-3], 2e-5
        ),
        "servo, 3 states, 500 Hz": _plant(
            [[0, 1, 0], [0, -2, 90], [0, -8, -400]],
            [0, 0, 200],
            rows(3, 0, 2),
            0.002,
            [1e-5, 0.02, 0.01],
            [1e-3, 0.02],
        ),
        "3 integrators, 100 Hz": _plant(*_chain(3), rows(3, 0), 0.01, 1e-3, 1e-3),
        "5 integrators, 1 kHz": _plant(*_chain(5), rows(5, 0), 0.001, 1e-4, 1e-3),
        "cart and pendulum, 50 Hz": _plant(*pendulum, rows(4, 0, 2), 0.02, 1e-3, 2e-3),
        "the same, 8 sensors, 200 Hz": _plant(
            *pendulum,
            np.vstack([np.eye(4), np.eye(4)[::-1]]),
            0.005,
            1e-3,
            [0.01] * 4 + [0.003] * 4,
        ),
        "the same, 3 delay states, 100 Hz": _plant(
            *_with_delay_states(*pendulum, 0.01, 3),
            rows(7, 0, 2),
            0.01,
            [1e-3] * 4 + [0] * 3,
            1e-3,
            continuous=False,
        ),
        "the same, input delay 4, 100 Hz": _plant(
            *pendulum, rows(4, 0, 2), 0.01, 1e-3, 1e-3, input_delay=4
        ),
        "tank with 10 delay states, 10 Hz": _plant(
            *_with_delay_states(np.zeros((1, 1)), np.ones((1, 1)), 0.1, 10),
            rows(11, 0),
            0.1,
            [0.01] + [0] * 10,
            0.02,
            continuous=False,
        ),
        "drone, 12 states, 9 sensors, 250 Hz": _plant(
            *_drone(),
            rows(12, 0, 2, 3, 4, 6, 7, 8, 10, 11),
            0.004,
            1e-3,
            [0.05, 0.01, 0.005] * 2 + [0.02, 0.01, 0.005],
        ),
        "heated rod, 20 states, 10 Hz": _plant(*_rod(20), rows(20, 3, 9, 14, 19), 0.1, 0.02, 0.05),
        "4 masses, 8 states, 100 Hz": _plant(
            *_springs(4), rows(8, 0, 3), 0.01, [0] * 4 + [0.01] * 4, 1e-3
        ),
        "15 masses, 30 states, 16 sensors, 50 Hz": _plant(
            *_springs(15), rows(30, *range(15), 22), 0.02, [0] * 15 + [0.01] * 15, 2e-3
        ),
    }
