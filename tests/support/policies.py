"""Policies and networks, written as a user would write them."""

import numpy as np
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

import oracles


class Normalised(BaseFeaturesExtractor):
    def __init__(self, observation_space, width=8):
        super().__init__(observation_space, width)
        self.layers = nn.Sequential(
            nn.Linear(observation_space.shape[0], width), nn.LayerNorm(width)
        )

    def forward(self, observations):
        return self.layers(observations) + observations[:, :1]


class Linear:
    """The action is `gain` times the first feature, with noise from a generator of its own."""

    def __init__(self, gain, noise=0.0):
        self.gain, self.noise, self.rng = gain, noise, np.random.default_rng()

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        first = observation[:, :1]
        return self.gain * first + self.noise * self.rng.normal(size=first.shape), None


class Stored(Linear):
    def arrays(self):
        return {"numbers": np.array([self.gain, self.noise])}

    @classmethod
    def from_arrays(cls, arrays):
        return cls(*arrays["numbers"])


class Remembering(Stored):
    """At every step, it acts on the first observation of its episode."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        first = (
            observation if state is None else np.where(episode_start[:, None], observation, state)
        )
        return super().predict(first)[0], first


class Returning(oracles.Responder):
    """An oracle whose gain depends on its seed."""

    def __init__(self, kind=Stored, noise=0.1):
        self.kind, self.noise = kind, noise

    def respond(self, request):
        return oracles.Reply(self.kind(-0.3 - request.seed % 100 / 200, self.noise))
