"""The Gymnasium environments of a tabular or particle game, and the ids of all games."""

from __future__ import annotations

from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from mfg_envs import validation
from mfg_envs.core.task import Frame, NoEpisodeError, Observations, Task, resample_forbidden
from mfg_envs.env_games.game import EnvGame
from mfg_envs.env_games.wrappers import FrozenMeanField, FrozenMeanFieldVectorEnv
from mfg_envs.games.catalog import make_game
from mfg_envs.kinds import AnyGame, kind_of, read_tabular_game
from mfg_envs.names import lookup, parameters
from mfg_envs.tabular.closed_loop import ClosedLoop
from mfg_envs.tabular.game import Game
from mfg_envs.tabular.population import checked_start
from mfg_envs.validation import Count, Floats, InputError, Mask, validated, whole

_SPAWN_KEY = (0x6D6667,)


class BaseMeanFieldEnv:
    """Steps any number of players through a `Task`. It is mixed into Gymnasium's env classes.

    The arguments are described in `MeanFieldEnv`.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "ansi"], "render_fps": 4}  # noqa: RUF012
    np_random: np.random.Generator  # Gymnasium's classes provide it

    def __init__(
        self,
        game: Any,
        *,
        mean_field: Any = None,
        population: int = 0,
        observation: str | None = None,
        on_forbidden: str = "raise",
        render_mode: str | None = None,
    ) -> None:
        self.game = game
        self.task: Task = kind_of(game).task(game, mean_field, population, observation)
        self.observation_space = self.task.observation_space
        self.action_space = self.task.action_space
        modes = self.metadata["render_modes"]
        if render_mode not in (None, *modes):
            raise InputError(f"unknown render_mode {render_mode!r}. Valid: {', '.join(modes)}")
        self.render_mode = render_mode
        self._on_forbidden = lookup(on_forbidden, ("raise", "resample"), "on_forbidden")
        self.time = 0
        self._states: Any = None  # in the form that the task gives them

    def set_mean_field(self, mean_field: Any) -> None:
        """Read the game again, and play against another mean field from the next step on."""
        self.task.set_mean_field(mean_field)

    def action_masks(self) -> Mask:
        """Return which actions each player may take now, as booleans (players, A)."""
        if not isinstance(self.task.action_space, spaces.Discrete):
            raise InputError("only Discrete actions have masks")
        return self.task.mask(self.time, self.current_states())

    def current_states(self) -> Any:
        """Return the state of each player."""
        if self._states is None:
            raise NoEpisodeError("no episode has begun: call reset() first")
        return self._states

    def _ending(self) -> tuple[bool, bool]:
        """Return `terminated` and `truncated`."""
        has_ended = self.time == self.task.horizon
        return has_ended and not self.task.is_truncated, has_ended and self.task.is_truncated

    def _reset_players(self, players: int, seed: int | None, options: Any) -> Observations:
        """Start an episode for each player. No `options` are supported, so any bring a warning."""
        if seed is not None:
            # Gymnasium's own generator would repeat the draws of an action space seeded alike.
            sequence = np.random.SeedSequence(seed, spawn_key=_SPAWN_KEY)
            self._np_random: np.random.Generator | None = np.random.default_rng(sequence)
        if options:
            validation.warn(f"reset ignores the options {', '.join(map(str, options))}")
        self._states = self.task.start(players, self.np_random)
        self.time = 0
        return self.task.observe(0, self._states)

    def _step_players(self, actions: object, shape: tuple[int, ...]) -> tuple[Observations, Floats]:
        """Take `actions`, which must have the batch shape `shape`."""
        if self.time == self.task.horizon:
            raise NoEpisodeError("the episode has ended: call reset() before step()")
        states = self.current_states()
        checked = self.task.checked_actions(actions, shape)
        if self.task.is_masked and self._on_forbidden == "resample":
            checked = resample_forbidden(self.task.mask(self.time, states), checked, self.np_random)
        self._states, rewards = self.task.step(self.time, states, checked, self.np_random)
        self.time += 1
        return self.task.observe(self.time, self._states), rewards


class MeanFieldEnv(BaseMeanFieldEnv, gymnasium.Env[Observations, Any]):
    """One player of a mean field game, against a frozen mean field.

    **Actions.** A tabular game has the action space `Discrete(A)`. On a 1-D grid the actions are
    left, stay and right, and on a 2-D grid they are stay, +x, +y, -y and -x. A random move may
    follow the chosen one. `info["action_mask"]` and `action_masks()` say which actions are
    allowed. A particle game has its own action space, and a continuous action is clipped to it.

    **Observation.** The observation space is a float32 `Box`. A tabular game has three kinds of
    observation, and each ends with the action mask if the game forbids any action.

    - "crowd-aware" holds the time left, the reward for each action, and the rewards of the states
      around the player under the mean field. These are given for each of the next three steps and
      as averages over later steps, and the averages are also given for more distant cells. The
      size does not depend on that of the grid. A game without a grid has the rewards of the
      player's own state instead, and that state one-hot.
    - "one-hot" holds the state (X entries) and then the time (T+1 entries).
    - "population" holds the state, the time, and every population's distribution at that time. It
      has no reward, and nothing of the future. It is what a master policy observes.

    In a particle game the observation comes from the game's `observe`. By default it holds the
    state, the time from -1 to 1, and the time one-hot (interpolated over 21 entries if T is above
    20). It is float64 if a feature lies over 1,000 times its range from zero, as map coordinates
    do. With a `shock`, each episode draws a scenario of the mean field, and the signals come before
    the time. `info` has them too.

    **Rewards.** Each step gives the game's true reward `r(x_t, a_t, mu_t)`, unscaled and
    undiscounted. The last step adds the discount times the final reward.

    **Episode end.** An episode is `terminated` after `horizon` steps, and is never `truncated`.
    In a stationary game it is the reverse. An episode then starts from the mean field, and is
    `truncated` after `2 / (1 - discount)` steps, but between 10 and 50. Its observations show no
    time. At every step, `info` holds the `state` and the `time`.

    Args:
        game: A game, or a name for `make_game`. Every registered id except `mfg_envs/Game-v0` sets
            it. The game is read when the env is made, and again by each `set_mean_field`.
        mean_field: A `MeanField` or an array of states (N, T+1, X). For a particle game, it is a
            result's `mean_field` or a rollout. The default is that of the uniform policy. Call
            `set_mean_field(mean_field)` to change it.
        population: The population that the player belongs to.
        observation: One of "crowd-aware", "one-hot" and "population".
        on_forbidden: Whether to "raise" an error at a forbidden action, or to "resample" an
            allowed one.
        render_mode: Either "rgb_array", where the player is red, or "ansi", where it is `@`.
        **game_options: Options for `make_game`, such as `size` and `horizon`.
    """

    def action_masks(self) -> Mask:
        """Return which actions are allowed now, as booleans (A,)."""
        return super().action_masks()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        super().reset(seed=seed)
        return self._reset_players(1, seed, options)[0], self._info()

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        observations, rewards = self._step_players(action, ())
        return observations[0], float(rewards[0]), *self._ending(), self._info()

    def _info(self) -> dict[str, Any]:
        info = self.task.info(self.time, self.current_states())
        return {key: batch.item() if batch.ndim == 1 else batch[0] for key, batch in info.items()}

    def render(self) -> Frame | None:
        if self.render_mode is None:
            return None
        return self.task.render(self.render_mode, self.time, self.current_states()[0])


class MeanFieldVectorEnv(BaseMeanFieldEnv, VectorEnv[Any, Any, Any]):
    """Many independent players of a `MeanFieldEnv`, stepped together as arrays.

    All episodes end on the same step. As is Gymnasium's default, the step after that ignores its
    actions, gives rewards of zero and starts new episodes. `action_masks()` returns booleans
    (num_envs, A), and `set_mean_field(mean_field)` changes the mean field for all players.

    Args:
        game: A game, or a name for `make_game`.
        num_envs: The number of players.
        **options: Any other argument of `MeanFieldEnv`.
    """

    metadata = BaseMeanFieldEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    wants_infos = True  # an adapter that reads none sets this to False, which saves time

    @validated
    def __init__(self, game: AnyGame, *, num_envs: Count = 1, **options: Any) -> None:
        self.num_envs = num_envs
        super().__init__(game, **options)
        self.single_observation_space = self.task.observation_space
        self.single_action_space = self.task.action_space
        entries = self.num_envs * self.task.observation_space.shape[0]
        validation.require_memory(16 * entries, f"num_envs={num_envs:,}")
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or not mask.all():
            raise InputError(
                "the batched env's players share a clock, so reset_mask must select them all. "
                'For partial resets, use make_vec(..., vectorization_mode="sync")'
            )
        if seed is not None:
            seed = whole(seed, "the batched env's seed", 0)
            super().reset(seed=seed)
        return self._reset_players(self.num_envs, seed, options), self._info()

    def step(self, actions: ArrayLike) -> tuple[Observations, Floats, Mask, Mask, dict[str, Any]]:
        all_false = np.zeros(self.num_envs, dtype=bool)
        if self.time == self.task.horizon:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), all_false, all_false.copy(), info
        observations, rewards = self._step_players(actions, (self.num_envs,))
        terminated, truncated = (np.full(self.num_envs, flag) for flag in self._ending())
        return observations, rewards, terminated, truncated, self._info()

    def _info(self) -> dict[str, Any]:
        info = self.task.info(self.time, self.current_states()) if self.wants_infos else {}
        present = np.ones(self.num_envs, dtype=bool)  # Gymnasium's mask of the envs that have a key
        return info | {f"_{key}": present for key in info}

    def render(self) -> tuple[Frame, ...] | None:
        if self.render_mode is None:
            return None
        draw = partial(self.task.render, self.render_mode, self.time)
        return tuple(map(draw, self.current_states()))


BatchedEnv = MeanFieldVectorEnv | FrozenMeanFieldVectorEnv
_ENV_OPTIONS = {"num_envs", *parameters(BaseMeanFieldEnv)}


def _built(game: object, options: dict[str, Any]) -> Any:
    """Return the game. If it is given by its name, its own `options` are taken out."""
    of_game = {key: options.pop(key) for key in list(options) if key not in _ENV_OPTIONS}
    if isinstance(game, str):
        return make_game(game, **of_game)
    if of_game:
        raise InputError(f"a built game takes no options, but got {', '.join(of_game)}")
    return game


def make_env(game: AnyGame | str, **options: Any) -> gymnasium.Env:
    """Return the env of one player."""
    game = _built(game, options)
    return (FrozenMeanField if isinstance(game, EnvGame) else MeanFieldEnv)(game, **options)


make_env.metadata = BaseMeanFieldEnv.metadata  # type: ignore[attr-defined]  # which Gymnasium reads


def make_batched_env(game: AnyGame | str, **options: Any) -> BatchedEnv:
    game = _built(game, options)
    if isinstance(game, EnvGame):
        return FrozenMeanFieldVectorEnv(game, **options)
    return MeanFieldVectorEnv(game, **options)


def observe_population(
    game: Game, t: int, shares: ArrayLike, states: ArrayLike, population: int = 0
) -> Observations:
    """Return the observations "population" (n, size), which a master policy's network takes.

    Args:
        shares: (N, X), where everyone is at time `t`, such as the players' own histogram.
        states: (n,), the state of each observing player of the `population`.
    """
    checked = read_tabular_game(game, "observe_population", "it takes the share of every state")
    loop = ClosedLoop(checked)
    t = whole(t, "t", 0, checked.horizon - 1)
    population = whole(population, "population", 0, checked.n_populations - 1)
    cells = np.array([whole(x, "a state", 0, checked.n_states - 1) for x in np.ravel(states)], int)
    crowd = checked_start(checked, shares, "shares")[None]
    return loop.observe(t, crowd, np.zeros_like(cells), np.full_like(cells, population), cells)


ENV_IDS: dict[str, dict[str, str]] = {
    "mfg_envs/BeachBar1D-v0": {"game": "beach-bar-1d"},
    "mfg_envs/BeachBar2D-v0": {"game": "beach-bar-2d"},
    "mfg_envs/BeachBarClosing-v0": {"game": "beach-bar-closing"},
    "mfg_envs/Chasing-v0": {"game": "chasing"},
    "mfg_envs/LinearQuadratic-v0": {"game": "linear-quadratic"},
    "mfg_envs/BeachBarContinuous-v0": {"game": "beach-bar-continuous"},
    "mfg_envs/ChasingContinuous-v0": {"game": "chasing-continuous"},
    "mfg_envs/Game-v0": {},  # any game, given as game=
}

for env_id, kwargs in ENV_IDS.items():
    gymnasium.register(
        env_id,
        entry_point="mfg_envs.envs:make_env",
        vector_entry_point="mfg_envs.envs:make_batched_env",
        kwargs=kwargs,
    )
