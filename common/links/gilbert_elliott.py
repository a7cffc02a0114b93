"""Packets that are lost in bursts, by a chain with a good and a bad state."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from treeloop.common.arrays import Flags, Floats
from treeloop.common.errors import InputError
from treeloop.common.links.bursts import Bursts
from treeloop.common.links.link import Link


class GilbertElliott(Link):
    """A packet's first draw moves the chain, and its second decides the loss in the new state."""

    default_p, draws_per_packet, is_exact = None, 2, True

    def lose(self, step: int, draws: Floats, state: bool | None) -> tuple[Flags, bool | None]:
        chain, bad, lost = self.chain, state, []
        for move, loss in draws.reshape(-1, 2).tolist():
            if bad is None:  # start in the stationary law, also after a restart
                bad = move < chain.bad_share
            else:
                bad = move < (1 - chain.bad_to_good if bad else chain.good_to_bad)
            lost.append(loss < (chain.loss_bad if bad else chain.loss_good))
        return np.array(lost), bad

    def lose_runs(self, seed: int, runs: Sequence[int], rates: Floats) -> tuple[Flags, Floats]:
        """Return the same without a loop over the packets.

        A draw that leads to the same state from both states *sets* the state. Any other keeps it
        or turns it over, so the state is the one last set, turned over as often as since then.
        """
        distinct, which = np.unique(rates, return_inverse=True)
        chains = [self.at(p).chain for p in distinct.tolist()]
        odds = np.array([(1 - each.bad_to_good, each.good_to_bad) for each in chains])[which]
        stay, enter = np.repeat(odds, self.packets, axis=0).T
        stay[0] = enter[0] = chains[which[0]].bad_share
        draws = self._draws(seed, runs, len(rates)).reshape(len(runs), -1, 2)
        from_bad, from_good = draws[:, :, 0] < stay, draws[:, :, 0] < enter
        turned = np.logical_xor.accumulate(from_good & ~from_bad, axis=1)
        last_set = np.maximum.accumulate((from_bad == from_good) * np.arange(len(stay)), axis=1)
        bad = np.take_along_axis(from_good ^ turned, last_set, axis=1) ^ turned
        lost = draws[:, :, 1] < np.where(bad, self.chain.loss_bad, self.chain.loss_good)
        return lost.reshape(len(runs), len(rates), -1), np.zeros((len(runs), len(rates)))

    def sample(self, steps: int) -> tuple[Flags, Floats]:
        return self.chain.sample(steps * self.packets).reshape(steps, -1), np.zeros(steps)

    def mean_loss(self) -> float:
        return self._given_chain().mean_loss

    @cached_property
    def chain(self) -> Bursts:
        given = self._given_chain()
        return given if self.p == given.mean_loss else given.with_mean_loss(self.p)

    def _given_chain(self) -> Bursts:
        """Return the chain that the keys describe: by its two moves, or by p and burst."""
        keys, losses = self.settings, (self.settings.loss_good, self.settings.loss_bad)
        if keys.good_to_bad is not None and keys.bad_to_good is not None:
            if keys.burst is not None:
                raise InputError(
                    "channel.burst: give either it and p, or good_to_bad and bad_to_good"
                )
            return Bursts(keys.good_to_bad, keys.bad_to_good, *losses)
        if keys.p is None or keys.burst is None:
            raise InputError(
                "channel.burst: gilbert-elliott needs the mean loss p and the mean burst length, "
                "or else good_to_bad and bad_to_good"
            )
        if not keys.loss_good <= keys.p <= keys.loss_bad:
            raise InputError("channel.p: the mean loss must lie between loss_good and loss_bad")
        chain = Bursts(0.0, 1 / keys.burst, *losses).with_mean_loss(keys.p)
        if chain.bad_to_good < (1 - 1e-9) / keys.burst:
            raise InputError(
                f"channel.burst: bursts of {keys.burst:g} are too short to lose {keys.p:g} of "
                "the packets. Lengthen them, or lower channel.p"
            )
        return chain
