"""Runs a filter over the decoded steps, again from wherever the decoder changes its mind."""

from collections.abc import Mapping

from treeloop.common.arrays import Floats, times
from treeloop.common.laws.law import Reading
from treeloop.controller.decoders.decoder import Decoder
from treeloop.controller.filters.filter import Belief, Filter


class Estimator:
    """Keeps a belief for each step that can still change, so work follows the lag and not t."""

    def __init__(
        self, filter_: Filter, decoder: Decoder, inputs: Mapping[int, Floats], anchor: Belief
    ) -> None:
        """Start from `anchor`: the belief after the decoder's settled past, or the initial one."""
        self._filter, self._decoder, self._inputs = filter_, decoder, inputs
        self._oldest = self._newest = decoder.past.end - 1
        self._after = {self._oldest: anchor}
        self._prefix = decoder.prefix
        self.reading: Reading | None = None
        """Once it is set, it is kept up to date: for a law that acts on measurements."""

    @property
    def anchor(self) -> Belief:
        return self._after[self._decoder.past.end - 1]

    def estimate(self, changed: int) -> Belief:
        """Return the belief at the decoder's step, given news from step `changed` on."""
        return self.follow(changed)

    def follow(self, changed: int) -> Belief:
        """Return the same by the filter alone, which is enough for a step without a command."""
        decoder, after = self._decoder, self._after
        if decoder.prefix != self._prefix:
            changed, self._prefix = min(changed, self._prefix, decoder.prefix), decoder.prefix
        for step in range(max(self._oldest, min(changed - 1, self._newest)) + 1, decoder.step + 1):
            before = after[step - 1]
            if step:
                before = self._filter.predict(before, self._inputs[step - 1])
            after[step] = self._observe(before, step)
            if self.reading and step >= self.reading.step and after[step] is not before:
                self.reading = self._read(before, step) or self.reading
        self._newest = decoder.step
        while self._oldest < decoder.past.end - 1:
            del after[self._oldest]
            self._oldest += 1
        return after[decoder.step]

    def _read(self, before: Belief, step: int) -> Reading | None:
        """Return a step's measurement, if it is decoded. The filter fills in unsent outputs."""
        filter_, symbol, mean = (
            self._filter,
            self._decoder.symbols.get(step),
            self._after[step].mean,
        )
        if symbol is None:
            return None
        if (sent := filter_.measurement(before, symbol, step >= self._decoder.prefix)) is None:
            return None
        y = times(filter_.model.C, mean)
        y[filter_.sent] = sent
        return Reading(step, y, mean)

    def _observe(self, belief: Belief, step: int) -> Belief:
        symbol = self._decoder.symbols.get(step)
        if symbol is None:
            return belief
        if step < self._decoder.prefix:
            return self._filter.correct(belief, symbol)
        return self._filter.correct_ahead(belief, symbol)
