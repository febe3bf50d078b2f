"""Acting by a solved policy: at given states, or on an env's observations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from egta.profiles.decoding import ParticleDecoder, TabularDecoder
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats, InputError, Ints, brief, floats, whole
from mfg_envs.inputs.declared import texts_of
from mfg_envs.inputs.names import lookup
from mfg_envs.particles.network import Mixture, Network
from mfg_envs.particles.rules import CheckedParticleGame


class Actor(ABC):
    """One population's policy."""

    @abstractmethod
    def act(
        self, t: object, states: object, signals: object, deterministic: bool, rng: Any
    ) -> NDArray[Any]:
        """`Result.act`, which checks its arguments."""

    @abstractmethod
    def draw_strategies(self, players: int, deterministic: bool, rng: Any) -> Ints:
        """The strategy that each player keeps for an episode."""

    @abstractmethod
    def predict(
        self, observations: Floats, strategies: Ints, deterministic: bool, rng: Any
    ) -> NDArray[Any]:
        """An action for each row of `observations`, which may be of different times."""


@dataclass(eq=False)
class TabularActor(Actor):
    """Acts by a `table` (T, X, A)."""

    table: Floats
    mean_field: MeanField
    population: int
    load_game: Callable[[], Any]
    state_names: Sequence[str] = ()

    def _indices(self, states: Any) -> Floats:
        """`states` as numbers, if they are given by name."""
        if getattr(states, "dtype", None) in (np.int64, np.float64):
            return floats(states, "states")
        entries = np.asarray(states, dtype=object).ravel()
        names = texts_of(entries)
        if not names:
            if any(isinstance(entry, str) for entry in entries):
                raise InputError(f"states must be all indices or all names, not {brief(states)}")
            return floats(states, "states")
        if not self.state_names:
            raise InputError(
                "states must be an array of numbers, since this game has no state_names, or has "
                "several scenarios"
            )
        known = list(self.state_names)
        indices = [known.index(lookup(name, known, "state")) for name in names]
        return np.reshape(indices, np.shape(states)).astype(float)

    def act(
        self, t: object, states: object, signals: object, deterministic: bool, rng: Any
    ) -> NDArray[Any]:
        horizon, n_states, _ = self.table.shape
        if self.mean_field.states.shape[1] == 1 and whole(t, "t", 0):
            raise InputError(f"this game is stationary, so t must be 0, not {t}")
        t = whole(t, "t", 0, horizon - 1)
        if signals is not None:
            raise InputError("signals are for a particle game with a shock")
        indices = np.atleast_1d(self._indices(states))
        if indices.shape[1:] not in ((), (1,)):
            raise InputError(f"states has shape {indices.shape}; expected indices (n,)")
        is_valid = (indices == np.floor(indices)) & (indices >= 0) & (indices < n_states)
        if not is_valid.all():
            raise InputError(
                f"states must be whole numbers from 0 to {n_states - 1}, "
                f"not {indices[~is_valid][0]:g}"
            )
        return _draw(self.table[t, indices.astype(int).ravel()], deterministic, rng)

    def draw_strategies(self, players: int, deterministic: bool, rng: Any) -> Ints:
        return np.zeros(players, dtype=int)

    @cached_property
    def _decoder(self) -> TabularDecoder:
        return TabularDecoder(self.table, self.mean_field, self.population, self.load_game)

    def predict(
        self, observations: Floats, strategies: Ints, deterministic: bool, rng: Any
    ) -> NDArray[Any]:
        return _draw(self._decoder.probabilities(observations), deterministic, rng)


def _draw(probabilities: Floats, deterministic: bool, rng: Any) -> Ints:
    """An action for each row, by the Gumbel-max trick."""
    if deterministic:
        return probabilities.argmax(axis=1)
    with np.errstate(divide="ignore"):
        return (np.log(probabilities) + rng.gumbel(size=probabilities.shape)).argmax(axis=1)


@dataclass(eq=False)
class ParticleActor(Actor):
    """Acts by a `mixture`.

    Attributes:
        rules: those with which its strategies act.
        load_observer: gives rules that have the game's own `observe`.
    """

    mixture: Mixture
    mean_field: Any
    population: int
    rules: CheckedParticleGame
    load_observer: Callable[[], Any]

    def _checked_states(self, given: object) -> Floats:
        states = floats(given, "states")
        dim = self.rules.dim
        if states.ndim < 2 and dim == 1:
            states = states.reshape(-1, 1)
        if states.ndim != 2 or states.shape[1] != dim:
            raise InputError(
                f"states has shape {states.shape}; expected (n, {dim}), with a row for each state"
            )
        if not np.isfinite(states).all():
            raise InputError("states has a NaN or infinity")
        return self.rules.checked_states(states)

    def act(
        self, t: object, states: object, signals: object, deterministic: bool, rng: Any
    ) -> NDArray[Any]:
        rules = self.rules
        t = whole(t, "t", 0, rules.horizon - 1)
        rows = rules.with_signals(self._checked_states(states), signals)
        strategies = self.draw_strategies(len(rows), deterministic, rng)
        actions = np.empty((len(rows), *rules.action_shape), rules.action_type)
        for k in np.unique(strategies):
            own = strategies == k
            actions[own] = self.mixture.strategies[k].act(rules, t, rows[own], self.population, rng)
        return actions

    def draw_strategies(self, players: int, deterministic: bool, rng: Any) -> Ints:
        weights = self.mixture.weights
        if deterministic:
            return np.full(players, weights.argmax())
        return rng.choice(len(weights), players, p=weights / weights.sum())

    @cached_property
    def _decoder(self) -> ParticleDecoder:
        return ParticleDecoder(self.load_observer(), self.mean_field, self.population)

    def predict(
        self, observations: Floats, strategies: Ints, deterministic: bool, rng: Any
    ) -> NDArray[Any]:
        rules = self.rules
        times = self._decoder.times(observations)
        actions = np.empty((len(times), *rules.action_shape), rules.action_type)
        for t, k in np.unique(np.column_stack([times, strategies]), axis=0).tolist():
            own = (times == t) & (strategies == k)
            strategy = self.mixture.strategies[k]
            if isinstance(strategy, Network):
                actions[own] = strategy.act_on(rules, observations[own], rng)
            else:
                states = self._decoder.states(t, observations[own])
                actions[own] = strategy.act(rules, t, states, self.population, rng)
        return actions


def _require_allowed(actions: NDArray[Any], masks: NDArray[Any]) -> None:
    """Only a `Discrete` action can be forbidden, so any other needs `masks` that are all true."""
    is_discrete = actions.ndim == 1 and actions.dtype.kind == "i"
    if not (masks[np.arange(len(actions)), actions] if is_discrete else masks).all():
        raise InputError("action_masks forbids an action that the solved game allows")


class Agent:
    """A solved policy with the `predict` of Stable-Baselines3's models. See `Result.agent`."""

    def __init__(self, actor: Actor, seed: int) -> None:
        self._actor = actor
        self._rng = np.random.default_rng(seed)

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[NDArray[Any], ...] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[NDArray[Any], tuple[NDArray[Any], ...]]:
        """Return the action for one observation, or for each row of a batch, and the next `state`.

        Args:
            state: what the last call returned. It holds each player's strategy. With None, each
                draws a new one.
            episode_start: true for the players who begin an episode, and so draw a new strategy.
            deterministic: as in `Result.act`.
            action_masks: the env's, as sb3-contrib passes them. The policy already keeps to the
                game's mask, so it is an error if they forbid an action that it takes.
        """
        given = floats(observation, "the observation")
        if given.ndim not in (1, 2) or not given.size or not np.isfinite(given).all():
            raise InputError(f"expected an env's observations, not {brief(observation)}")
        rows = np.atleast_2d(given)
        strategies = self._actor.draw_strategies(len(rows), deterministic, self._rng)
        if state is not None:
            if np.shape(state) != (1, len(rows)):
                raise InputError("state must be what predict returned for the same players")
            is_new = False if episode_start is None else np.ravel(episode_start)
            strategies = np.where(is_new, strategies, state[0])
        actions = self._actor.predict(rows, strategies, deterministic, self._rng)
        if action_masks is not None:
            _require_allowed(actions, np.reshape(action_masks, (len(rows), -1)))
        return actions if given.ndim == 2 else actions[0, ...], (strategies,)
