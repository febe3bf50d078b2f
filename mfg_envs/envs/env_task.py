"""Players of an `EnvGame` against a frozen mean field. Each has a clock of their own."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mfg_envs.env_games.copies import Transition
from mfg_envs.env_games.episodes import Episodes
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.env_games.game import EnvGame
from mfg_envs.env_games.observations import Parts
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.envs.layout import LINE_CELLS, ContinuousLayout, Layout, fitted_bounds
from mfg_envs.envs.task import LearningProblem
from mfg_envs.inputs.checks import Floats, InputError, Ints, whole
from mfg_envs.inputs.declared import declared
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.spaces import Batch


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
        self.rules = rules = CheckedEnvGame(game)
        self.horizon = rules.horizon
        self.discount = rules.discount
        self.population = whole(population, "population", 0, rules.n_populations - 1)
        self.spaces = rules.spaces_of(self.population)
        self.observation_space = copy.deepcopy(self.spaces.observation_space)
        self.action_space = copy.deepcopy(self.spaces.action_space)
        self.copies = rules.new_copies(self.population, keeps_infos=True)
        self.times = np.zeros(players, dtype=int)
        self.features = np.zeros((players, rules.populations[self.population].dim))
        self._observations: Parts = {}
        self._recorder: _Recorder | None = None
        self.set_mean_field(mean_field)

    def set_mean_field(self, mean_field: object) -> None:
        self.frozen = FrozenEnvGame(self.rules, mean_field)
        self._has_sent_crowds = False
        vars(self).pop("_scale", None)

    @cached_property
    def _scale(self) -> float:
        returns = self.rules.discounts[:-1] @ self.frozen.mean_field.rewards[self.population]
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
        if self.rules.is_coupled and not self._has_sent_crowds:
            self.copies.set_crowds({t: self.frozen.crowd(t) for t in range(self.horizon)})
            self._has_sent_crowds = True
        times = self.times[rows]
        features = self.features[rows]
        transition = self.copies.step(rows, actions, times)
        rewards = transition.rewards
        for t in np.unique(times).tolist() if self.rules.reads_crowd else ():
            now = np.flatnonzero(times == t)
            step = features[now], actions[now], rewards[now]
            rewards[now] = self.rules.reward(t, *step, self.frozen.crowd, self.population)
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


def env_layout(rules: CheckedEnvGame, mean_field: Rollout) -> Layout:
    """The picture is fitted to the features. Whole numbers in a small range get a cell each."""
    dim = min(rules.dim, 2)
    landmarks = declared(rules.game, "landmarks", np.zeros((0, rules.dim)))[:, :dim]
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
        is_square=is_grid and rules.dim == 2,
    )
    return replace(layout, marks=layout.cells(landmarks[layout.contains(landmarks)]))
