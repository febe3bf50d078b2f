"""The Gymnasium envs of an `EnvGame` against a frozen mean field."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mfg_envs import validation
from mfg_envs.core.crowd import Rollout
from mfg_envs.core.spaces import Batch, take
from mfg_envs.core.task import NoEpisodeError
from mfg_envs.env_games.game import EnvGame
from mfg_envs.env_games.steps import Transition
from mfg_envs.env_games.task import EnvTask
from mfg_envs.parallel import ALONE
from mfg_envs.validation import Count, Floats, InputError, Ints, Mask, validated, whole

_ONLY = np.zeros(1, dtype=int)  # the rows of a batch of one player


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
        entries = num_envs * self.task.spaces.observation_size
        validation.require_memory(16 * entries, f"num_envs={num_envs:,}")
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
        mask = options.pop("reset_mask", np.ones(self.num_envs, dtype=bool))
        if np.shape(mask) != (self.num_envs,):
            raise InputError(f"reset_mask has shape {np.shape(mask)}; expected ({self.num_envs},)")
        rows = np.flatnonzero(mask)
        if seed is not None:
            seed = whole(seed, "the batched env's seed", 0)
            super().reset(seed=seed)
        if not len(rows) or (len(rows) < self.num_envs and not self.task.has_begun):
            raise InputError("reset_mask must select some players, and at the first reset all")
        self._has_ended[rows] = False
        infos: dict[str, Any] = {}
        self._add_infos(infos, rows, self.task.start(rows, seed, options or None))
        return self.task.observe(), infos

    def step(self, actions: ArrayLike) -> tuple[Batch, Floats, Mask, Mask, dict[str, Any]]:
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
