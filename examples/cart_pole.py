"""A nonlinear cart-pole whose motor saturates. `cart-pole.toml` runs it."""

import numpy as np

GRAVITY = 9.81


class CartPole:
    """A point mass on a light rod. States: position, velocity, angle from upright, its rate."""

    def __init__(self, dt, cart_kg=1.0, bob_kg=0.1, rod_m=1.0, most_force_n=20.0):
        self.dt, self.most_force_n = dt, most_force_n
        self.cart_kg, self.bob_kg, self.rod_m = cart_kg, bob_kg, rod_m

    def slope(self, x, force):
        _, velocity, angle, rate = x
        sin, cos = np.sin(angle), np.cos(angle)
        pull = self.bob_kg * sin * (self.rod_m * rate**2 - GRAVITY * cos)
        acceleration = (force + pull) / (self.cart_kg + self.bob_kg * sin**2)
        turning = (GRAVITY * sin - acceleration * cos) / self.rod_m
        return np.array([velocity, acceleration, rate, turning])

    def advance(self, x, u):
        """One Runge-Kutta step."""
        force, h = np.clip(u[0], -self.most_force_n, self.most_force_n), self.dt
        a = self.slope(x, force)
        b = self.slope(x + h / 2 * a, force)
        c = self.slope(x + h / 2 * b, force)
        d = self.slope(x + h * c, force)
        return x + h / 6 * (a + 2 * b + 2 * c + d)
