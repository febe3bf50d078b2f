"""An `EnvGame` against a mean field that no longer reacts."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from mfg_envs.core.crowd import Crowd, RemainingCrowd, Rollout
from mfg_envs.core.engine import simulate
from mfg_envs.core.layout import LINE_CELLS, ContinuousLayout, Layout, fitted_bounds
from mfg_envs.core.policy import UNIFORM, Mixture, pure
from mfg_envs.core.spaces import Batch, joined
from mfg_envs.declared import declared
from mfg_envs.env_games.players import (
    Assignment,
    CheckedEnvGame,
    EnvPlayers,
    Episodes,
    play_mixtures,
)
from mfg_envs.validation import InputError, brief

_UNIFORM_PLAYERS = 200
_SAMPLED_TIMES = 50
_TRIED_PLAYERS = 7
_TRIED_STEPS = 3


class FrozenEnvGame:
    """The game against a user's `mean_field`. None stands for that of the uniform policy."""

    def __init__(self, game: CheckedEnvGame, mean_field: object) -> None:
        self.game = game
        self._crowds: dict[int, Crowd] = {}
        self._replaced: dict[int, Episodes] = {}
        if mean_field is not None:
            self.mean_field = checked_rollout(game, mean_field)

    @cached_property
    def mean_field(self) -> Rollout:
        """The mean field. That of the uniform policy is played only if it is needed."""
        uniform = [pure(UNIFORM)] * self.game.n_populations
        return play_mixtures(self.game, uniform, _UNIFORM_PLAYERS, (0,))

    def crowd(self, t: int) -> Crowd:
        if t not in self._crowds:
            crowd = self.mean_field.crowd(t)
            states, actions, weights = map(list, (crowd.states, crowd.actions, crowd.weights))
            for i, episodes in self._replaced.items():
                states[i] = episodes.features[t]
                actions[i] = episodes.actions[t]
                weights[i] = episodes.playing[t] / len(states[i])
            self._crowds[t] = RemainingCrowd(states, actions, weights)
        return self._crowds[t]

    def return_scale(self, population: int) -> float:
        """Return the spread of the population's returns, or a tenth of their size if more."""
        returns = self.game.discounts[:-1] @ self.mean_field.rewards[population]
        scale = float(max(returns.std(), np.abs(returns).mean() / 10))
        return scale if scale > 1e-12 else 1.0  # the crowd may earn nothing, up to rounding

    def replace_population(self, population: int, episodes: Episodes) -> None:
        """Let these players stand for a population in every `crowd` from now on."""
        self._replaced[population] = episodes
        self._crowds = {}

    def sample(self, population: int, mixture: Mixture, players: int) -> tuple[Batch, np.ndarray]:
        """Return the observations and the actions of some players' steps, at up to 50 times."""
        assignment = Assignment.of([mixture], players, population, (0,))
        group = EnvPlayers(self.game, population, assignment, (0,))
        horizon = self.game.horizon
        times = range(0, horizon, math.ceil(horizon / _SAMPLED_TIMES))
        playing = group.episodes.playing
        self.game.spaces_of(population).require_room(players * len(times))
        steps = simulate(horizon, [group], self.crowd if self.game.is_coupled else lambda t: None)
        seen = [group.observe(t, playing[t]) for t, _ in steps if t in times]
        actions = group.episodes.actions[times][playing[times]]
        return joined(seen), actions

    def trial(self, population: int) -> list[Batch]:
        """Return observations on which to try a policy out. They cost resets, but no steps."""
        rows = np.arange(_TRIED_PLAYERS)
        first = self.game.copies(population).reset(rows, rows).observations
        spaces = self.game.spaces_of(population)
        return [spaces.with_time(first, t) for t in range(min(_TRIED_STEPS, self.game.horizon))]


def checked_rollout(game: CheckedEnvGame, given: object) -> Rollout:
    """Return `given`, if it is a mean field of a game with the same shapes."""
    if not isinstance(given, Rollout) or given.playing is None:
        raise InputError(
            "an EnvGame's mean field is the `mean_field` of a result of such a game, or comes from "
            f"egta.rollout; not {brief(given)}"
        )
    populations, horizon, _ = given.rewards.shape
    found = horizon, [given.of_population(i)[0].shape[-1] for i in range(populations)]
    expected = game.horizon, [population.dim for population in game.populations]
    if found != expected:
        raise InputError(
            f"the mean field's horizon and numbers of features are {found}; "
            f"the game's are {expected}"
        )
    return given


def env_layout(game: CheckedEnvGame, mean_field: Rollout) -> Layout:
    """The picture is fitted to the features. Whole numbers in a small range get a cell each."""
    dim = min(game.dim, 2)
    landmarks = declared(game.definition, "landmarks", np.zeros((0, game.dim)))[:, :dim]
    points = mean_field.thinned(1000).states[..., :dim].reshape(-1, dim)
    low, high = np.quantile(np.vstack([points, landmarks]), [0, 1], axis=0)
    if (points % 1).any() or (high - low >= LINE_CELLS).any():
        return ContinuousLayout.binning(fitted_bounds(points, landmarks), landmarks)
    shape = (high - low + 1).astype(int).tolist()
    layout = ContinuousLayout.binning(np.column_stack([low - 0.5, high + 0.5]), landmarks, shape)
    return replace(layout, is_square=game.dim == 2)
