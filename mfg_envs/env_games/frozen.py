"""An `EnvGame` against a mean field that no longer reacts, and its Gymnasium envs."""

import copy
import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mfg_envs.core.crowd import Crowd, RemainingCrowd, Rollout
from mfg_envs.core.engine import simulate
from mfg_envs.core.layout import LINE_CELLS, ContinuousLayout, Layout, fitted_bounds
from mfg_envs.core.policy import UNIFORM, Mixture, pure
from mfg_envs.core.spaces import Batch, joined, take
from mfg_envs.core.task import LearningProblem, NoEpisodeError
from mfg_envs.declared import declared
from mfg_envs.env_games.game import EnvGame, Parts
from mfg_envs.env_games.players import (
    Assignment,
    CheckedEnvGame,
    EnvPlayers,
    Episodes,
    Recorder,
    play_mixtures,
)
from mfg_envs.env_games.steps import Steps, Transition, as_steps, features_of
from mfg_envs.parallel import ALONE
from mfg_envs.validation import (
    Count,
    Floats,
    InputError,
    Ints,
    brief,
    require_memory,
    validated,
    whole,
)

_ONLY = np.zeros(1, dtype=int)  # the rows of a batch of one player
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


class EnvTask(LearningProblem[Floats]):
    """Steps `players` copies of the population's env, and pays them the game's rewards.

    Attributes:
        times: (players,), the steps that each has taken in its episode.
        features: (players, d).
        taken: If it is a list, each batch of steps is appended to it, with the env's own rewards.
    """

    taken: list[Steps] | None = None

    def __init__(self, game: EnvGame, mean_field: object, population: int, players: int) -> None:
        self.game = game
        self.checked_game = checked = CheckedEnvGame(game)
        self.horizon = checked.horizon
        self.discount = checked.discount
        self.population = whole(population, "population", 0, checked.n_populations - 1)
        self.spaces = checked.spaces_of(self.population)
        self.is_masked = self.spaces.is_masked
        self.observation_space = copy.deepcopy(self.spaces.observation_space)
        self.action_space = copy.deepcopy(self.spaces.action_space)
        self.copies = checked.new_copies(self.population, keeps_infos=True)
        self.times = np.zeros(players, dtype=int)
        self.features = np.zeros((players, checked.populations[self.population].dim))
        self._observations: Parts = {}
        self._recorder: Recorder | None = None
        self.set_mean_field(mean_field)

    def set_mean_field(self, mean_field: object) -> None:
        self.frozen = FrozenEnvGame(self.checked_game, mean_field)
        self._has_sent_crowds = False
        vars(self).pop("reward_scale", None)

    @cached_property
    def reward_scale(self) -> float:
        """What the learner's rewards are divided by."""
        return self.frozen.return_scale(self.population)

    def shaped_rewards(
        self, t: int, states: Floats, next_states: Floats, rewards: Floats
    ) -> Floats:
        """Only scale them. Where episodes may end early, any shift would change the best policy."""
        return rewards / self.reward_scale

    @property
    def has_begun(self) -> bool:
        """Whether `start` has been called."""
        return bool(self._observations)

    def observe(self) -> Batch:
        """Return every player's observation."""
        return self.spaces.with_time(self._observations, self.times)

    def masks(self) -> np.ndarray:
        """Return which choices each player may take now, as booleans (players, outputs)."""
        everything = np.ones((len(self.times), self.spaces.outputs), dtype=bool)
        return self._observations["action_mask"] > 0 if self.is_masked else everything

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

    def _priced(self, times: Ints, features: Floats, actions: np.ndarray, paid: Floats) -> Floats:
        """Return the game's rewards (n,) for steps at these `times`, for which the env `paid`."""
        rewards = paid.copy()
        for t in np.unique(times).tolist() if self.checked_game.reads_crowd else ():
            now = np.flatnonzero(times == t)
            step = features[now], actions[now], paid[now]
            rewards[now] = self.checked_game.reward(t, *step, self.frozen.crowd, self.population)
        return rewards

    def priced_again(self, steps: Steps, times: Ints) -> Floats:
        """Return the game's rewards (n,) for stored `steps`, as if they were taken at `times`."""
        features = features_of(self.copies.local.population, steps)
        return self._priced(times, features, steps["action"], steps["reward"])

    def step(self, rows: Ints, actions: np.ndarray) -> Transition:
        """Step these players. The transition has the game's rewards, and ends at the horizon."""
        if self.checked_game.is_coupled and not self._has_sent_crowds:
            self.copies.set_crowds({t: self.frozen.crowd(t) for t in range(self.horizon)})
            self._has_sent_crowds = True
        times = self.times[rows]
        features = self.features[rows]
        transition = self.copies.step(rows, actions, times)
        if self.taken is not None:
            steps = as_steps(self.copies.local.population, times, actions, transition)
            steps["observation"] = self.spaces.vectors(take(self._observations, rows))
            steps["features"] = features[:, : steps["features"].shape[1]]
            self.taken.append(steps)
        transition.rewards = self._priced(times, features, actions, transition.rewards)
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
        self._recorder = Recorder(Episodes.blank(self.horizon, self.features, self.spaces))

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


def _refuse_options(options: Mapping[str, object]) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"the env of an EnvGame takes no {', '.join(given)}")


class FrozenMeanField(gymnasium.Wrapper):
    """Wraps one player's env of an `EnvGame`, so that it plays against a frozen mean field.

    **Actions** are those of the env. A continuous action is clipped to its bounds.

    **Observation.** It is the env's, and the time: from -1 to 1, and then one-hot (interpolated
    over 21 entries if T is above 20). A flat `Box` gets the time appended. Any other space goes
    into a `Dict` with the key `time`. Its other key is `observation`, or for a `Dict` the keys of
    that, or for a `Tuple` "0", "1" and so on. Nested keys are joined by "/". An env with
    `action_masks()` always gets a `Dict`, with the key `action_mask`.

    **Rewards.** Each step gives the game's `reward`, unscaled and undiscounted.

    **Episode end.** An episode is `terminated` at the horizon, or when the env ends it in either
    way. It is never `truncated`, since the time is observed.

    Args:
        game: An `EnvGame`.
        mean_field: A result's `mean_field`, or a rollout. By default, the uniform policy's.
        population: The population that the player belongs to.
        render_mode: One of the env's own.
    """

    def __init__(
        self,
        game: EnvGame,
        *,
        mean_field: Rollout | None = None,
        population: int = 0,
        render_mode: str | None = None,
        **options: object,
    ) -> None:
        _refuse_options(options)
        with ALONE.in_use():
            self.task = EnvTask(game, mean_field, population, 1)
        self.task.set_render_mode(render_mode)
        super().__init__(self.task.copies.local.env(0))
        self.game = game
        self.observation_space = self.task.observation_space
        self.action_space = self.task.action_space
        self._is_running = False

    def action_masks(self) -> np.ndarray:
        """Return which choices are allowed now, as booleans (A,)."""
        return self.task.masks()[0]

    def set_mean_field(self, mean_field: Rollout | None) -> None:
        """Play against another mean field from the next step on."""
        self.task.set_mean_field(mean_field)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Batch, dict[str, Any]]:
        (info,) = self.task.start(_ONLY, seed, options).infos
        self._is_running = True
        return take(self.task.observe(), 0), info

    def step(self, action: Any) -> tuple[Batch, float, bool, bool, dict[str, Any]]:
        if not self._is_running:
            raise NoEpisodeError("no episode is running: call reset() before step()")
        step = self.task.step(_ONLY, self.task.spaces.checked_actions(action, ()))
        has_ended = bool(step.terminated[0])
        self._is_running = not has_ended
        return take(self.task.observe(), 0), float(step.rewards[0]), has_ended, False, step.infos[0]


class FrozenMeanFieldVectorEnv(VectorEnv[Any, Any, Any]):
    """Many independent players of a `FrozenMeanField`, whose rewards are computed in batches.

    Episodes end at different times. As is Gymnasium's default, a player's next step then ignores
    the action, gives a reward of zero and starts a new episode. `reset` takes a `reset_mask`.

    Args:
        num_envs: The number of players. The other arguments are those of `FrozenMeanField`.
    """

    @validated
    def __init__(
        self,
        game: EnvGame,
        *,
        num_envs: Count = 1,
        mean_field: Rollout | None = None,
        population: int = 0,
        render_mode: str | None = None,
        **options: object,
    ) -> None:
        _refuse_options(options)
        self.game = game
        self.num_envs = num_envs
        with ALONE.in_use() if render_mode else nullcontext():
            self.task = EnvTask(game, mean_field, population, self.num_envs)
        require_memory(16 * num_envs * self.task.spaces.observation_size, f"num_envs={num_envs:,}")
        self.render_mode = self.task.set_render_mode(render_mode)
        metadata = self.task.copies.local.env(0).metadata
        self.metadata = metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space = self.task.observation_space
        self.single_action_space = self.task.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.wants_infos = True  # collecting them takes as long as a cheap env's step
        self._has_ended = np.zeros(self.num_envs, dtype=bool)

    @property
    def time(self) -> Ints:
        """Each player's time."""
        return self.task.times

    def current_states(self) -> Floats:
        """Return each player's features."""
        return self.task.features

    def set_mean_field(self, mean_field: Rollout | None) -> None:
        """Play against another mean field from the next step on."""
        self.task.set_mean_field(mean_field)

    def action_masks(self) -> np.ndarray:
        """Return booleans (num_envs, A), in the layout of sb3-contrib."""
        return self.task.masks()

    def _add_infos(self, infos: dict[str, Any], rows: Ints, transition: Transition) -> None:
        if self.wants_infos:
            for row, info in zip(rows.tolist(), transition.infos, strict=True):
                self._add_info(infos, info, row)  # which changes `infos` in place

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Batch, dict[str, Any]]:
        options = dict(options or {})
        rows = np.flatnonzero(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if seed is not None:
            seed = whole(seed, "the batched env's seed", 0)
            super().reset(seed=seed)
        if not len(rows) or (len(rows) < self.num_envs and not self.task.has_begun):
            raise InputError("reset_mask must select some players, and at the first reset all")
        self._has_ended[rows] = False
        infos: dict[str, Any] = {}
        self._add_infos(infos, rows, self.task.start(rows, seed, options or None))
        return self.task.observe(), infos

    def step(
        self, actions: ArrayLike
    ) -> tuple[Batch, Floats, np.ndarray, np.ndarray, dict[str, Any]]:
        if not self.task.has_begun:
            raise NoEpisodeError("no episode has begun: call reset() first")
        checked = self.task.spaces.checked_actions(actions, (self.num_envs,))
        rewards = np.zeros(self.num_envs)
        terminated = np.zeros(self.num_envs, dtype=bool)
        infos: dict[str, Any] = {}
        if len(rows := np.flatnonzero(~self._has_ended)):
            step = self.task.step(rows, checked[rows])
            rewards[rows] = step.rewards
            terminated[rows] = step.terminated
            self._add_infos(infos, rows, step)
        if len(rows := np.flatnonzero(self._has_ended)):
            self._add_infos(infos, rows, self.task.start(rows, None, None))
        self._has_ended = terminated.copy()
        return self.task.observe(), rewards, terminated, np.zeros_like(terminated), infos

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        return tuple(self.task.copies.local.env(row).render() for row in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        self.task.copies.close()
