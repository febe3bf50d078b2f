"""An `EnvGame` against a mean field that no longer reacts."""

import math
from functools import cached_property

import numpy as np

from mfg_envs.engine import simulate
from mfg_envs.env_games.episodes import Episodes
from mfg_envs.env_games.players import EnvPlayers, Roster, play_mixtures
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.inputs.checks import InputError, brief
from mfg_envs.particles.crowd import Crowd, RemainingCrowd, Rollout
from mfg_envs.particles.network import UNIFORM
from mfg_envs.particles.spaces import Batch, joined
from mfg_envs.particles.strategy import Mixture, pure

_UNIFORM_PLAYERS = 200
_SAMPLED_TIMES = 50
_TRIED_PLAYERS = 7
_TRIED_STEPS = 3


class FrozenEnvGame:
    """The game against a user's `mean_field`. None stands for that of the uniform policy."""

    def __init__(self, rules: CheckedEnvGame, mean_field: object) -> None:
        self.rules = rules
        self._crowds: dict[int, Crowd] = {}
        self._replaced: dict[int, Episodes] = {}
        if mean_field is not None:
            self.mean_field = checked_rollout(rules, mean_field)

    @cached_property
    def mean_field(self) -> Rollout:
        """The mean field. That of the uniform policy is played only if it is needed."""
        uniform = [pure(UNIFORM)] * self.rules.n_populations
        return play_mixtures(self.rules, uniform, _UNIFORM_PLAYERS, (0,))

    def crowd(self, t: int) -> Crowd:
        """Return the crowd at time `t`."""
        if t not in self._crowds:
            crowd = self.mean_field.crowd(t)
            states, actions, weights = map(list, (crowd.states, crowd.actions, crowd.weights))
            for i, episodes in self._replaced.items():
                states[i] = episodes.features[t]
                actions[i] = episodes.actions[t]
                weights[i] = episodes.playing[t] / len(states[i])
            self._crowds[t] = RemainingCrowd(states, actions, weights)
        return self._crowds[t]

    def replace_population(self, population: int, episodes: Episodes) -> None:
        """Let these players stand for a population in every `crowd` from now on."""
        self._replaced[population] = episodes
        self._crowds = {}

    def sample(self, population: int, mixture: Mixture, players: int) -> tuple[Batch, np.ndarray]:
        """Return the observations and the actions of some players' steps, at up to 50 times."""
        roster = Roster.of([mixture], players, population, (0,))
        group = EnvPlayers(self.rules, population, roster, (0,))
        horizon = self.rules.horizon
        times = range(0, horizon, math.ceil(horizon / _SAMPLED_TIMES))
        playing = group.episodes.playing
        steps = simulate(horizon, [group], self._crowd_for_dynamics)
        seen = [group.observe(t, playing[t]) for t, _ in steps if t in times]
        actions = group.episodes.actions[times][playing[times]]
        return joined(seen), actions

    def _crowd_for_dynamics(self, t: int) -> Crowd | None:
        return self.crowd(t) if self.rules.is_coupled else None

    def trial(self, population: int) -> list[Batch]:
        """Return observations on which to try a policy out. They cost resets, but no steps."""
        rows = np.arange(_TRIED_PLAYERS)
        first = self.rules.copies(population).reset(rows, rows).observations
        spaces = self.rules.spaces_of(population)
        return [spaces.with_time(first, t) for t in range(min(_TRIED_STEPS, self.rules.horizon))]


def checked_rollout(rules: CheckedEnvGame, given: object) -> Rollout:
    """Return `given`, if it is a mean field of a game with the same shapes."""
    if not isinstance(given, Rollout) or given.playing is None:
        raise InputError(
            "an EnvGame's mean field is the `mean_field` of a result of such a game, or comes from "
            f"egta.rollout; not {brief(given)}"
        )
    populations, horizon, _ = given.rewards.shape
    found = horizon, [given.of_population(i)[0].shape[-1] for i in range(populations)]
    expected = rules.horizon, [population.dim for population in rules.populations]
    if found != expected:
        raise InputError(
            f"the mean field's horizon and numbers of features are {found}; "
            f"the game's are {expected}"
        )
    return given
