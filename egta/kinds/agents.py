"""Acting by a solved policy: at given states, or on an env's observations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from mfg_envs import MeanField
from mfg_envs.core.policy import Mixture, Step
from mfg_envs.core.spaces import Batch, ParticleSpaces, batch_size, take, time_steps, vector_batch
from mfg_envs.core.task import Task
from mfg_envs.declared import texts_of
from mfg_envs.env_games.spaces import EnvSpaces
from mfg_envs.kinds import AnyGame, kind_of, read_game
from mfg_envs.names import lookup
from mfg_envs.tabular.frozen import freeze
from mfg_envs.tabular.stationary import StationaryMeanField
from mfg_envs.validation import Floats, InputError, Ints, Mask, brief, floats, whole
from oracles.exact import action_values

_SAME = 1e-6  # the squared distance within which two observations differ by rounding alone
_HARMLESS = 1e-3  # a loss, as a share of that of the worst action
_CACHED_NUMBERS = 2**24
# Each player's strategy, (n,). If any strategies have a memory, a dict of theirs follows.
AgentState = tuple[Any, ...]


class Agent(ABC):
    """A solved policy with the `predict` of Stable-Baselines3's models. See `Result.agent`."""

    _rng: Generator
    _times: Ints = np.zeros(0, dtype=np.int64)  # those of the last call, if it had any
    _state: AgentState | None = None  # what that call returned

    def _checked_batch(self, observation: object) -> tuple[Batch, bool]:
        """Return a user's observations of the env as a batch, and whether there was just one."""
        return vector_batch(observation)

    def _mixed_times(self, observations: Batch) -> Ints | None:
        """Return each observation's time step, if players keep a strategy that they drew."""
        return None

    @abstractmethod
    def _act(self, t: object, states: object, signals: object, deterministic: bool) -> np.ndarray:
        """`Result.act`, which checks its arguments."""

    @abstractmethod
    def _predict(self, seen: Batch, state: Any, starts: Mask, deterministic: bool) -> Step:
        """`predict`, for checked observations, which may be of different times."""

    def predict(
        self,
        observation: Batch,
        state: AgentState | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, AgentState]:
        """Return the action for one observation, or for each row of a batch, and the next `state`.

        Args:
            state: what the last call returned. It holds each player's strategy, and any memory of
                that strategy. With None, the agent uses its own last one, so the players must
                be those of the last call, one step on, or begin an episode.
            episode_start: true for the players who begin an episode, and so draw a new strategy.
            deterministic: as in `Result.act`.
            action_masks: the env's, as sb3-contrib passes them. The policy already keeps to the
                game's mask, so it is an error if they forbid an action that it takes.
        """
        rows, is_single = self._checked_batch(observation)
        players = batch_size(rows)
        if state is not None and not (len(state) and np.shape(state[0]) == (players,)):
            raise InputError("state must be what predict returned for the same players")
        starts = np.zeros(players, dtype=bool)
        starts |= False if episode_start is None else np.ravel(episode_start).astype(bool)
        times = self._mixed_times(rows)
        if state is None and times is not None and not (starts := starts | (times == 0)).all():
            if len(self._times) == players and (starts | (times == self._times + 1)).all():
                state = self._state
            elif not deterministic:
                raise InputError(
                    "a player keeps one strategy for its whole episode, so after time 0 predict "
                    "needs the state that it last returned for these players. To draw anew, pass "
                    "episode_start=True"
                )
        starts |= state is None
        actions, state = self._predict(rows, state, starts, deterministic)
        if times is not None:
            self._times, self._state = times, state
        if action_masks is not None:
            masks = np.reshape(action_masks, (players, -1))
            if actions.ndim == 1 and actions.dtype.kind == "i":
                masks = masks[np.arange(players), actions]
            elif isinstance(rows, dict) and "action_mask" in rows:
                masks = masks >= rows["action_mask"]
            if not masks.all():
                raise InputError("action_masks forbids an action that the solved game allows")
        return actions[0, ...] if is_single else actions, state


@dataclass(eq=False, repr=False)
class TabularAgent(Agent):
    """Acts by a `table` (T, X, A)."""

    table: Floats
    mean_field: MeanField
    population: int
    load_game: Callable[[], AnyGame]
    state_names: Sequence[str]
    _known: dict[int, Floats] = field(default_factory=dict)  # all states' observations, by time

    def __post_init__(self) -> None:
        self.is_stationary = isinstance(self.mean_field, StationaryMeanField)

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

    def _act(self, t: object, states: object, signals: object, deterministic: bool) -> np.ndarray:
        horizon, n_states, _ = self.table.shape
        if self.is_stationary and whole(t, "t", 0):
            raise InputError(f"this game is stationary, so t must be 0, not {t}")
        t = whole(t, "t", 0, horizon - 1)
        indices = np.atleast_1d(self._indices(states))
        if indices.shape[1:] not in ((), (1,)):
            raise InputError(f"states has shape {indices.shape}; expected indices (n,)")
        is_valid = (indices == np.floor(indices)) & (indices >= 0) & (indices < n_states)
        if not is_valid.all():
            raise InputError(
                f"states must be whole numbers from 0 to {n_states - 1}, "
                f"not {indices[~is_valid][0]:g}"
            )
        return self._draw(self.table[t, indices.astype(int).ravel()], deterministic)

    @cached_property
    def _task(self) -> Task:
        game = self.load_game()
        return kind_of(game).task(game, self.mean_field, self.population, None)

    def _probabilities(self, observations: Floats) -> Floats:
        """The policy (n, A) at one-hot observations (n, d), or else at crowd-aware ones."""
        horizon, n_states, n_actions = self.table.shape
        states = observations[:, :n_states]
        n_times = 0 if self.is_stationary else horizon + 1
        is_one_hot = (
            observations.shape[1] - n_states - n_times in (0, n_actions)
            and np.isin(observations, (0, 1)).all()
            and (states.sum(axis=1) == 1).all()
        )
        if is_one_hot:
            steps = observations[:, n_states : n_states + n_times] @ np.arange(n_times)
            return self.table[steps.astype(int).clip(max=horizon - 1), states.argmax(axis=1)]
        vector_batch(observations, self._task.observation_space.shape[0])  # which checks the size
        shown = (1 - observations[:, 0]) / 2 * (0 if self.is_stationary else horizon)
        times = time_steps(shown, horizon)
        probabilities = self.table[times, 0].copy()
        for t in np.unique(times).tolist():
            rows = (times == t) & (shown < horizon - 0.5)
            probabilities[rows] = self._look_up(t, observations[rows])
        return probabilities

    def _look_up(self, t: int, observations: Floats) -> Floats:
        """Find the observations among all states'. States that look alike are mixed by share."""
        known = self._known.get(t)
        if known is None:
            known = self._task.observe(t, np.arange(self.table.shape[1])).astype(float)
            if known.size * len(self.table) <= _CACHED_NUMBERS:
                self._known[t] = known
        squares = (observations**2).sum(axis=1, keepdims=True) + (known**2).sum(axis=1)
        matches = squares - 2 * observations @ known.T < _SAME
        if not matches.any(axis=1).all():
            raise InputError(
                "this observation is of another game, mean field or population. Make the env with "
                'mean_field=result.mean_field and the same population, or observation="one-hot"'
            )
        weights = matches * (self.mean_field.states[self.population, t] + 1e-300)
        weights /= weights.sum(axis=1, keepdims=True)
        mixed = weights @ self.table[t]
        if (weights @ self.table[t] ** 2 - mixed**2 > 0.01).any():  # which is harmless in a tie
            q = self._q_values
            losses = weights @ (self.table[t] * q[t]).sum(axis=1) - (weights @ q[t] * mixed).sum(1)
            if losses.max() > _HARMLESS * np.ptp(q):
                raise InputError(
                    "the policy tells apart states that have the same crowd-aware observation, so "
                    'the agent would earn less. Make the env with observation="one-hot"'
                )
        return mixed

    @cached_property
    def _q_values(self) -> Floats:
        """(T, X, A): each action's shortfall from the best, with 0 for a forbidden one."""
        game: Any = read_game(self.load_game())
        q = action_values(freeze(game, self.mean_field), self.population)
        q = game.tree.in_every_scenario(q[None])[0]
        return np.nan_to_num(q - q.max(axis=-1, keepdims=True), neginf=0)

    def _predict(self, seen: Batch, state: Any, starts: Mask, deterministic: bool) -> Step:
        actions = self._draw(self._probabilities(seen), deterministic)
        return actions, (np.zeros(len(actions), dtype=int),)

    def _draw(self, probabilities: Floats, deterministic: bool) -> Ints:
        """An action for each row, by the Gumbel-max trick."""
        noise = 0 if deterministic else self._rng.gumbel(size=probabilities.shape)
        with np.errstate(divide="ignore"):
            return (np.log(probabilities) + noise).argmax(axis=1)


@dataclass(eq=False, repr=False)
class MixtureAgent(Agent):
    """Acts by a `mixture`, in a population's `spaces`."""

    mixture: Mixture
    spaces: ParticleSpaces | EnvSpaces
    population: int
    _acted: tuple[int, Any] = (-2, ())  # the time and the strategies of the last `_act`

    def _checked_batch(self, observation: object) -> tuple[Batch, bool]:
        return self.spaces.checked_batch(observation)

    def _mixed_times(self, observations: Batch) -> Ints | None:
        is_mixed = np.count_nonzero(self.mixture.weights) > 1
        return self.spaces.times_of(observations) if is_mixed else None

    def _draw_strategies(self, players: int, deterministic: bool) -> Ints:
        weights = self.mixture.weights
        if deterministic:
            return np.full(players, weights.argmax())
        return self._rng.choice(len(weights), players, p=weights / weights.sum())

    def _act(self, t: object, states: object, signals: object, deterministic: bool) -> np.ndarray:
        """Rows keep their strategies from a call one step earlier."""
        spaces = self.spaces
        t = whole(t, "t", 0, spaces.horizon - 1)
        if isinstance(spaces, ParticleSpaces):
            seen: Any = spaces.checked_players(states, signals, self.population)
        else:
            seen = spaces.with_time(spaces.of_users(states), t)
        before, plays = self._acted
        if deterministic or (before + 1, len(plays)) != (t, batch_size(seen)):
            plays = self._draw_strategies(batch_size(seen), deterministic)
        if not deterministic:
            self._acted = t, plays
        actions = np.empty((len(plays), *spaces.action_shape), spaces.action_type)
        for k in np.unique(plays):
            strategy = self.mixture.strategies[k]
            some = take(seen, plays == k)
            if isinstance(spaces, ParticleSpaces):
                actions[plays == k], memory = strategy.act(spaces, t, some, self._rng, None)
            else:
                actions[plays == k], memory = strategy.act_on(spaces, some, self._rng)
            if memory is not None and t > 0:
                raise InputError(
                    "this policy has a memory, so its action depends on more than the state: "
                    "play whole episodes with result.agent() or egta.rollout"
                )
        return actions

    def _predict(self, seen: Batch, state: Any, starts: Mask, deterministic: bool) -> Step:
        spaces = self.spaces
        plays = self._draw_strategies(batch_size(seen), deterministic)
        plays = plays if state is None else np.where(starts, plays, state[0])
        before = state[1] if state is not None and len(state) > 1 else {}
        after = {}
        actions = np.empty((len(plays), *spaces.action_shape), spaces.action_type)
        for k in np.unique(plays).tolist():
            strategy = self.mixture.strategies[k]
            # A memory is of a whole batch, so a strategy that may have one acts for every row.
            rows = (plays == k) | strategy.may_remember
            past = before.get(k), starts[rows]
            chosen, memory = strategy.act_on(spaces, take(seen, rows), self._rng, *past)
            actions[plays == k] = chosen[plays[rows] == k]
            if memory is not None:
                after[k] = memory
        return actions, (plays, after) if after else (plays,)
