"""From an env's observations back to the time and the state, which a solved policy reads."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mfg_envs import MeanField
from mfg_envs.envs.task import Task
from mfg_envs.games.kinds import AnyGame, kind_of
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.particles.observations import time_steps

_SAME = 1e-6  # the squared distance within which two observations differ by rounding alone
_CACHED_NUMBERS = 2**24


class TabularDecoder:
    """Reads a one-hot observation, and looks a crowd-aware one up among those of all states."""

    def __init__(
        self,
        table: Floats,
        mean_field: MeanField,
        population: int,
        load_game: Callable[[], AnyGame],
        is_stationary: bool,
    ) -> None:
        self._table = table
        self._mean_field = mean_field
        self._population = population
        self._load_game = load_game
        self._known: dict[int, Floats] = {}
        self._has_clock = not is_stationary

    @cached_property
    def _task(self) -> Task:
        game = self._load_game()
        return kind_of(game).task(game, self._mean_field, self._population, None)

    def probabilities(self, observations: Floats) -> Floats:
        """The policy's, (n, A)."""
        horizon, n_states, n_actions = self._table.shape
        states = observations[:, :n_states]
        n_times = (horizon + 1) * self._has_clock
        is_one_hot = (
            observations.shape[1] - n_states - n_times in (0, n_actions)
            and np.isin(observations, (0, 1)).all()
            and (states.sum(axis=1) == 1).all()
        )
        if is_one_hot:
            steps = observations[:, n_states : n_states + n_times] @ np.arange(n_times)
            return self._table[steps.astype(int).clip(max=horizon - 1), states.argmax(axis=1)]
        if observations.shape[1:] != self._task.observation_space.shape:
            raise InputError(
                f"an observation has {observations.shape[1]} numbers, and the game's env gives "
                f"{self._task.observation_space.shape[0]}. To act on a state, call result.act"
            )
        shown = (1 - observations[:, 0]) / 2 * horizon * self._has_clock
        times = time_steps(shown, horizon)
        probabilities = self._table[times, 0].copy()
        for t in np.unique(times).tolist():
            rows = (times == t) & (shown < horizon - 0.5)
            probabilities[rows] = self._look_up(t, observations[rows])
        return probabilities

    def _look_up(self, t: int, observations: Floats) -> Floats:
        """States that look the same are mixed by their shares."""
        known = self._known.get(t)
        if known is None:
            known = self._task.observe(t, np.arange(self._table.shape[1])).astype(float)
            if known.size * len(self._table) <= _CACHED_NUMBERS:
                self._known[t] = known
        squares = (observations**2).sum(axis=1, keepdims=True) + (known**2).sum(axis=1)
        matches = squares - 2 * observations @ known.T < _SAME
        if not matches.any(axis=1).all():
            raise InputError(
                "this observation is of another game, mean field or population. Make the env with "
                'mean_field=result.mean_field and the same population, or observation="one-hot"'
            )
        weights = matches * (self._mean_field.states[self._population, t] + 1e-300)
        weights /= weights.sum(axis=1, keepdims=True)
        mixed = weights @ self._table[t]
        if (weights @ self._table[t] ** 2 - mixed**2 > 0.01).any():
            warn(
                "states in which the policy differs have the same crowd-aware observation, so the "
                'agent may earn less than the policy. Make the env with observation="one-hot"'
            )
        return mixed
