"""What the single and the batched env share: their arguments, their clock and their players."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mfg_envs.envs.task import Observations, Task
from mfg_envs.games.kinds import kind_of
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.inputs.names import lookup

_SPAWN_KEY = (0x6D6667,)


class NoEpisodeError(gymnasium.error.ResetNeeded, RuntimeError):
    """The env was used before `reset`, or stepped after the end of an episode."""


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
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise InputError(
                f"unknown render_mode {render_mode!r}. "
                f"Valid: {', '.join(self.metadata['render_modes'])}"
            )
        self.render_mode = render_mode
        self._on_forbidden = lookup(on_forbidden, ("raise", "resample"), "on_forbidden")
        self.time = 0
        self._states: Any = None  # in the form that the task gives them

    def set_mean_field(self, mean_field: Any) -> None:
        """Read the game again, and play against another mean field from the next step on."""
        self.task.set_mean_field(mean_field)

    def action_masks(self) -> NDArray[np.bool_]:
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
            warn(f"reset ignores the options {', '.join(map(str, options))}")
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
            checked = self.task.resample_forbidden(self.time, states, checked, self.np_random)
        self._states, rewards = self.task.step(self.time, states, checked, self.np_random)
        self.time += 1
        return self.task.observe(self.time, self._states), rewards
