"""Random numbers by address: a seed, a stream's name and a step fix every draw.

Nothing depends on what was drawn before, so a restarted process goes on with the same numbers,
and changing one part of the loop leaves the noise of the others as it was.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from treeloop.common.arrays import Floats


def derive_seed(seed: int, *labels: int | str) -> int:
    """Return a 63-bit seed that is independent of `seed` and of those with other labels."""
    text = "/".join(str(part) for part in ("treeloop", seed, *labels))
    return int.from_bytes(hashlib.shake_128(text.encode()).digest(8), "little") >> 1


PLANNING_SEED = derive_seed(0, "planning")  # a plan must not depend on the scenario's seed


def run_seed(seed: int, index: int) -> int:
    """Return the seed of a study's run number `index`. The first keeps the scenario's own."""
    return derive_seed(seed, "run", index) if index else seed


class Uniforms:
    """Reads the streams. One instance serves any number of seeds, from one thread."""

    def __init__(self) -> None:
        self._philox = np.random.Philox(key=0)
        self._generator = np.random.Generator(self._philox)
        self._state = self._philox.state

    def draw(self, seed: int, stream: str, first: int, steps: int, width: int) -> Floats:
        """Return `width` numbers in [0, 1) for each of `steps` steps, from step `first` on."""
        # Philox yields four numbers per count. Setting its state is ten times cheaper than
        # building a generator, which matters in studies of short runs.
        counts, skipped = divmod(first * width, 4)
        self._state["state"]["key"][:] = seed, int.from_bytes(stream.encode()[:8], "little")
        self._state["state"]["counter"][0] = counts
        self._philox.state = self._state
        return self._generator.random(skipped + steps * width)[skipped:].reshape(steps, width)

    def draw_runs(
        self, seeds: Sequence[int], stream: str, first: int, steps: int, width: int
    ) -> Floats:
        """Return `draw` for each of the seeds: by run, step and component."""
        return np.array([self.draw(seed, stream, first, steps, width) for seed in seeds])


class Stream:
    """`width` uniform numbers per step, drawn a block at a time."""

    def __init__(self, seed: int, name: str, width: int) -> None:
        self._address = (seed, name)
        self._shape = (max(1, min(128, 16_384 // width)), width)
        self._uniforms = Uniforms()
        self._first = 0
        self._block: Floats = np.empty((0, width))

    def at(self, step: int) -> Floats:
        row: Floats = self.from_step(step)[0]
        return row

    def from_step(self, step: int) -> Floats:
        """Return the rows of this step and of some that follow it."""
        if not 0 <= step - self._first < len(self._block):
            self._first = step
            self._block = self._uniforms.draw(*self._address, step, *self._shape)
        return self._block[step - self._first :]
