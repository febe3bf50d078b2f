"""An `EnvGame` against a mean field that no longer reacts, and a learner's players in it."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mfg_envs.core.crowd import Crowd, RemainingCrowd, Rollout
from mfg_envs.core.engine import simulate
from mfg_envs.core.layout import LINE_CELLS, ContinuousLayout, Layout, fitted_bounds
from mfg_envs.core.policy import UNIFORM, Mixture, pure
from mfg_envs.core.spaces import Batch, joined
from mfg_envs.core.task import LearningProblem
from mfg_envs.declared import declared
from mfg_envs.env_games.copies import Transition
from mfg_envs.env_games.game import EnvGame, Parts
from mfg_envs.env_games.players import (
    Assignment,
    CheckedEnvGame,
    EnvPlayers,
    Episodes,
    play_mixtures,
)
from mfg_envs.validation import Floats, InputError, Ints, brief, whole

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
        assignment = Assignment.of([mixture], players, population, (0,))
        group = EnvPlayers(self.game, population, assignment, (0,))
        horizon = self.game.horizon
        times = range(0, horizon, math.ceil(horizon / _SAMPLED_TIMES))
        playing = group.episodes.playing
        steps = simulate(horizon, [group], self._crowd_for_dynamics)
        seen = [group.observe(t, playing[t]) for t, _ in steps if t in times]
        actions = group.episodes.actions[times][playing[times]]
        return joined(seen), actions

    def _crowd_for_dynamics(self, t: int) -> Crowd | None:
        return self.crowd(t) if self.game.is_coupled else None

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


class _Recorder:
    """The features and actions of each player's current episode, and of the last `finished` one."""

    def __init__(self, blank: Callable[[], Episodes]) -> None:
        self._current = blank()
        self.finished = blank()

    def add(
        self, rows: Ints, times: Ints, features: Floats, actions: np.ndarray, has_ended: np.ndarray
    ) -> None:
        current = self._current
        current.features[times, rows] = features
        current.actions[times, rows] = actions
        current.playing[times, rows] = True
        ended = rows[has_ended]
        for name, array in vars(self.finished).items():
            array[:, ended] = getattr(current, name)[:, ended]
        current.playing[:, ended] = False


class EnvTask(LearningProblem[Floats]):
    """Steps `players` copies of the population's env, and pays them the game's rewards.

    Attributes:
        times: (players,), the steps that each has taken in its episode.
        features: (players, d).
    """

    def __init__(self, game: EnvGame, mean_field: object, population: int, players: int) -> None:
        self.game = game
        self.checked_game = checked = CheckedEnvGame(game)
        self.horizon = checked.horizon
        self.discount = checked.discount
        self.population = whole(population, "population", 0, checked.n_populations - 1)
        self.spaces = checked.spaces_of(self.population)
        self.observation_space = copy.deepcopy(self.spaces.observation_space)
        self.action_space = copy.deepcopy(self.spaces.action_space)
        self.copies = checked.new_copies(self.population, keeps_infos=True)
        self.times = np.zeros(players, dtype=int)
        self.features = np.zeros((players, checked.populations[self.population].dim))
        self._observations: Parts = {}
        self._recorder: _Recorder | None = None
        self.set_mean_field(mean_field)

    def set_mean_field(self, mean_field: object) -> None:
        self.frozen = FrozenEnvGame(self.checked_game, mean_field)
        self._has_sent_crowds = False
        vars(self).pop("_scale", None)

    @cached_property
    def _scale(self) -> float:
        returns = self.checked_game.discounts[:-1] @ self.frozen.mean_field.rewards[self.population]
        scale = float(max(returns.std(), np.abs(returns).mean() / 10))
        return scale if scale > 1e-12 else 1.0  # the crowd may earn nothing, up to rounding

    def shaped_rewards(
        self, t: int, states: Floats, next_states: Floats, rewards: Floats
    ) -> Floats:
        """Only scale them. Where episodes may end early, any shift would change the best policy."""
        return rewards / self._scale

    @property
    def has_begun(self) -> bool:
        """Whether `start` has been called."""
        return bool(self._observations)

    def observe(self) -> Batch:
        """Return every player's observation."""
        return self.spaces.with_time(self._observations, self.times)

    def _keep(self, rows: Ints, transition: Transition) -> None:
        self.features[rows] = transition.features
        for key, part in transition.observations.items():
            if key not in self._observations:
                self._observations[key] = np.zeros((len(self.times), *part.shape[1:]), part.dtype)
            self._observations[key][rows] = part

    def start(self, rows: Ints, seed: int | None, options: dict[str, Any] | None) -> Transition:
        """Begin an episode for these players. As in Gymnasium, player k gets the `seed` plus k."""
        seeds = np.full(len(rows), None) if seed is None else rows.astype(object) + seed
        transition = self.copies.reset(rows, seeds, options)
        self.times[rows] = 0
        self._keep(rows, transition)
        return transition

    def step(self, rows: Ints, actions: np.ndarray) -> Transition:
        """Step these players. The transition has the game's rewards, and ends at the horizon."""
        if self.checked_game.is_coupled and not self._has_sent_crowds:
            self.copies.set_crowds({t: self.frozen.crowd(t) for t in range(self.horizon)})
            self._has_sent_crowds = True
        times = self.times[rows]
        features = self.features[rows]
        transition = self.copies.step(rows, actions, times)
        rewards = transition.rewards
        for t in np.unique(times).tolist() if self.checked_game.reads_crowd else ():
            now = np.flatnonzero(times == t)
            step = features[now], actions[now], rewards[now]
            rewards[now] = self.checked_game.reward(t, *step, self.frozen.crowd, self.population)
        self.times[rows] += 1
        self._keep(rows, transition)
        # The time is observed, so nothing follows the end of an episode, whatever ended it.
        transition.terminated |= transition.truncated | (times + 1 == self.horizon)
        transition.truncated[:] = False
        if self._recorder:
            self._recorder.add(rows, times, features, actions, transition.terminated)
        return transition

    def record_episodes(self) -> None:
        """Keep each player's last whole episode from now on, for `freeze_own_play`."""
        self._recorder = _Recorder(
            partial(Episodes.blank, self.horizon, self.features, self.spaces)
        )

    def freeze_own_play(self) -> None:
        """Let the recorded episodes stand for this population, once every player has one."""
        if self._recorder and self._recorder.finished.playing[0].all():
            self.frozen.replace_population(self.population, copy.deepcopy(self._recorder.finished))
            self._has_sent_crowds = False

    def set_render_mode(self, mode: str | None) -> str | None:
        """Make the copies in this process render in `mode`, and return the mode that they have."""
        envs = list(map(self.copies.local.env, range(len(self.times) if mode else 1)))
        modes = envs[0].metadata.get("render_modes", [])
        if mode not in (None, *modes):
            raise InputError(f"unknown render_mode {mode!r}. Valid: {', '.join(modes) or 'none'}")
        for env in envs if mode else ():
            env.unwrapped.render_mode = mode
        return envs[0].render_mode


def env_layout(game: CheckedEnvGame, mean_field: Rollout) -> Layout:
    """The picture is fitted to the features. Whole numbers in a small range get a cell each."""
    dim = min(game.dim, 2)
    landmarks = declared(game.definition, "landmarks", np.zeros((0, game.dim)))[:, :dim]
    points = mean_field.thinned(1000).states[..., :dim].reshape(-1, dim)
    bounds = fitted_bounds(points, landmarks)
    shape = [LINE_CELLS] if dim == 1 else [32, 32]
    low, high = np.quantile(np.vstack([points, landmarks]), [0, 1], axis=0)
    is_grid = not (points % 1).any() and bool((high - low < LINE_CELLS).all())
    if is_grid:
        bounds = np.column_stack([low - 0.5, high + 0.5])
        shape = (high - low + 1).astype(int).tolist()
    walls = np.zeros((shape[1] if dim == 2 else 1, shape[0]), dtype=bool)
    layout = ContinuousLayout(
        walls,
        bounds=bounds[: 1 if len(walls) == 1 else 2],
        anchor=landmarks[:1].ravel(),
        is_square=is_grid and game.dim == 2,
    )
    return replace(layout, marks=layout.cells(landmarks[layout.contains(landmarks)]))
