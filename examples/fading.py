"""A channel of your own: slow fading, then erasures. `fading.toml` runs it."""

import numpy as np


class Fading:
    """The erasure probability swings between `best` and `worst`, once every `period` steps."""

    def __init__(self, best=0.1, worst=0.6, period=40):
        self.best, self.worst, self.period = best, worst, period

    def transmit(self, step, bits, rng):
        depth = np.sin(np.pi * step / self.period) ** 2
        erased = rng.random(len(bits)) < self.best + depth * (self.worst - self.best)
        return np.where(erased, -1, bits)
