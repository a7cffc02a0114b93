"""A Gymnasium environment whose observations and actions each cross a `treeloop.Link`.

pip install gymnasium
python examples/gymnasium_link.py
"""

from copy import deepcopy

import gymnasium as gym
import numpy as np

import treeloop


class BehindLinks(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """The agent sees the newest observation that has arrived, and the newest action acts.

    `up` and `down` are the keys of a scenario's [channel], and `dt` is the seconds of a step. Until
    an action has arrived, `idle_action` acts. The observation of `reset` is never lost. Rewards
    and the end of an episode do not cross the link, and `info["age"]` says how old the news is.
    """

    def __init__(self, env, up, down, dt, idle_action):
        gym.utils.RecordConstructorArgs.__init__(
            self, up=up, down=down, dt=dt, idle_action=idle_action
        )
        super().__init__(env)
        self.settings, self.dt, self.idle_action = (up, down), dt, idle_action
        self.rng = np.random.default_rng()

    def reset(self, *, seed=None, options=None):
        observation, info = self.env.reset(seed=seed, options=options)
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.up, self.down = (
            treeloop.Link(keys, dt=self.dt, seed=int(self.rng.integers(2**63)))
            for keys in self.settings
        )
        self.now, self.seen, self.acting = 0, (0, deepcopy(observation)), (-1, self.idle_action)
        return observation, info | {"age": 0}

    def step(self, action):
        # Each message carries its step, since a link may deliver an older one after a newer.
        # It is a copy, since an agent or an environment may write over its arrays.
        self.acting = newest(self.acting, *self.down.step((self.now, deepcopy(action))))
        observation, reward, terminated, truncated, info = self.env.step(self.acting[1])
        self.now += 1
        self.seen = newest(self.seen, *self.up.step((self.now, deepcopy(observation))))
        info = info | {"age": self.now - self.seen[0]}
        return deepcopy(self.seen[1]), reward, terminated, truncated, info


def newest(*messages):
    return max(messages, key=lambda message: message[0])


def steps_balanced(link, episodes=20):
    """Return for how many of its 500 steps a simple rule keeps the pole up, in the mean."""
    env, total = BehindLinks(gym.make("CartPole-v1"), link, link, dt=0.02, idle_action=0), 0
    for seed in range(episodes):
        (observation, _), ended = env.reset(seed=seed), False
        while not ended:
            push_right = observation @ [0.1, 0.5, 10, 2] > 0
            observation, reward, terminated, truncated, _ = env.step(int(push_right))
            total, ended = total + reward, terminated or truncated
    return total / episodes


if __name__ == "__main__":
    links = {
        "perfect": {"kind": "perfect"},
        "10% lost": {"kind": "packet", "p": 0.1},
        "10% lost in bursts of 5": {"kind": "gilbert-elliott", "p": 0.1, "burst": 5},
        "30 to 60 ms late": {"kind": "perfect", "delay_s": 0.03, "jitter_s": 0.03},
    }
    for name, link in links.items():
        print(f"{name}, each way: {steps_balanced(link):.0f} steps")
