"""From an env's observations back to the time and the state, which a solved policy reads."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mfg_envs import MeanField
from mfg_envs.envs.base import TASKS
from mfg_envs.envs.task import Task
from mfg_envs.games.kinds import kind_of
from mfg_envs.inputs.checks import Floats, InputError, Ints, warn
from mfg_envs.particles.rules import CheckedParticleGame

_SAME = 1e-6  # the squared distance within which two observations differ by rounding alone
_CACHED_NUMBERS = 2**24
_GAUSS_NEWTON_STEPS = 3


def _checked_times(times: Floats, horizon: int) -> Ints:
    steps = np.round(times).astype(int)
    if (np.abs(times - steps) > 0.05).any() or steps.min() < 0 or steps.max() > horizon:
        raise InputError("this is no observation of the game's env: it shows no time step")
    return np.minimum(steps, horizon - 1)  # a batched env ignores the action after its last step


class TabularDecoder:
    """Reads a one-hot observation, and looks a crowd-aware one up among those of all states."""

    def __init__(
        self, table: Floats, mean_field: MeanField, population: int, load_game: Callable[[], Any]
    ) -> None:
        self._table = table
        self._mean_field = mean_field
        self._population = population
        self._load_game = load_game
        self._known: dict[int, Floats] = {}
        self._has_clock = mean_field.states.shape[1] > len(table)

    @cached_property
    def _task(self) -> Task:
        game = self._load_game()
        return TASKS[kind_of(game)](game, self._mean_field, self._population, None)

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
        times = _checked_times(shown, horizon)
        probabilities = self._table[times, 0].copy()
        for t in np.unique(times).tolist():
            own = (times == t) & (shown < horizon - 0.5)
            probabilities[own] = self._look_up(t, observations[own])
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


class ParticleDecoder:
    """Finds states whose features are those observed. Only the planner's strategies need them."""

    def __init__(self, rules: CheckedParticleGame, mean_field: Any, population: int) -> None:
        self._rules = rules
        self._population = population
        self._players = mean_field.thinned(2000).states[population]
        self._clock = rules.observation_size - len(rules.time_features(0))
        self._trees: dict[int, Any] = {}

    def times(self, observations: Floats) -> Ints:
        """The time of each observation."""
        rules = self._rules
        if observations.shape[1] != rules.observation_size:
            raise InputError(
                f"an observation has {observations.shape[1]} numbers, and the game's env gives "
                f"{rules.observation_size}. To act on a state, call result.act"
            )
        return _checked_times((observations[:, self._clock] + 1) / 2 * rules.horizon, rules.horizon)

    def _features(self, t: int, states: Floats) -> Floats:
        return self._rules.features(t, states, self._population)

    def states(self, t: int, observations: Floats) -> Floats:
        """The rows on which a strategy acts."""
        features, signals = np.split(
            observations[:, : self._clock], [self._clock - self._rules.n_signals], axis=1
        )
        return np.hstack([self._invert(t, features), signals])

    def _invert(self, t: int, features: Floats) -> Floats:
        """Start from the player who looks most alike, and take Gauss-Newton steps from there."""
        from scipy.spatial import KDTree  # slow to import

        players = self._players[t]
        dim = players.shape[1]
        if t not in self._trees:
            seen = self._features(t, players)
            self._trees[t] = None if np.array_equal(seen[:, :dim], players) else KDTree(seen)
        if self._trees[t] is None:  # the features begin with the state
            return features[:, :dim]
        space = self._rules.game.state_space
        states = players[self._trees[t].query(features)[1]]
        probes = np.diag(1e-3 * self._players.std(axis=(0, 1)))
        for _ in range(_GAUSS_NEWTON_STEPS):
            errors = features - self._features(t, states)
            signs = np.where(states + probes.diagonal() > space.high, -1, 1)
            probed = [self._features(t, states + signs * probe) for probe in probes]
            slopes = np.stack(probed, axis=-1) - (features - errors)[..., None]
            steps = (np.linalg.pinv(slopes, rcond=1e-3) @ errors[..., None])[..., 0]
            moved = (states + signs * steps @ probes).clip(space.low, space.high)
            remaining = features - self._features(t, moved)
            is_better = (remaining**2).sum(axis=1) < (errors**2).sum(axis=1)
            states = np.where(is_better[:, None], moved, states)
        return states
