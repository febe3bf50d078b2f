"""The episodes in progress of a single or a batched env."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mfg_envs.envs.particle_task import ParticleTask
from mfg_envs.envs.tabular_task import TabularTask
from mfg_envs.envs.task import Frame, Observations, States, Task
from mfg_envs.games.catalog import make_game
from mfg_envs.games.kinds import kind_of
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.inputs.names import lookup

TASKS: dict[str, Callable[..., Task]] = {"tabular": TabularTask, "particle": ParticleTask}
RENDER_MODES = ["rgb_array", "ansi"]
_ENV_STREAM = 0x6D6667


class NoEpisodeError(gymnasium.error.ResetNeeded, RuntimeError):
    """The env was used before `reset`, or stepped after the end."""


def own_stream(seed: int) -> np.random.Generator:
    """An env's draws. Gymnasium's own would equal those of an action space seeded alike."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_ENV_STREAM,)))


def make_task(
    game: Any, options: dict[str, Any], mean_field: object, population: int, observation: str | None
) -> Task:
    """The task of a game, or of a game's name and `options`."""
    if isinstance(game, str):
        game = make_game(game, **options)
    elif options:
        raise InputError(f"a built game takes no options, but got {', '.join(options)}")
    return TASKS[kind_of(game)](game, mean_field, population, observation)


class Episodes:
    """The clock and the states of some players of a task."""

    def __init__(self, task: Task, render_mode: str | None, on_forbidden: str) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise InputError(
                f"unknown render_mode {render_mode!r}. Valid: {', '.join(RENDER_MODES)}"
            )
        self.task, self._render_mode, self.time = task, render_mode, 0
        self._resamples = lookup(on_forbidden, ("raise", "resample"), "on_forbidden") == "resample"
        self._states: States | None = None

    @property
    def states(self) -> States:
        """Where the players are."""
        if self._states is None:
            raise NoEpisodeError("no episode has begun: call reset() first")
        return self._states

    @property
    def have_ended(self) -> bool:
        """Whether the horizon is reached."""
        return self.time == self.task.horizon

    def begin(self, players: int, rng: np.random.Generator, options: Any) -> Observations:
        """Start new ones. There are no `options`, so any bring a warning."""
        if options:
            warn(f"reset ignores the options {', '.join(map(str, options))}")
        self.time, self._states = 0, self.task.start(players, rng)
        return self.task.observe(0, self._states)

    def step(
        self, actions: object, shape: tuple[int, ...], rng: np.random.Generator
    ) -> tuple[Observations, Floats]:
        """Take `actions`, of the batch shape `shape`."""
        task, states = self.task, self.states
        if self.have_ended:
            raise NoEpisodeError("the episode has ended: call reset() before step()")
        chosen = task.checked_actions(actions, shape)
        if self._resamples:
            chosen = task.resampled(self.time, states, chosen, rng)
        self._states, rewards = task.step(self.time, states, chosen, rng)
        self.time += 1
        return task.observe(self.time, self._states), rewards

    def info(self) -> dict[str, Any]:
        """For each key, a row or an entry for each player."""
        return self.task.info(self.time, self.states)

    def masks(self) -> NDArray[np.bool_]:
        """(players, A)."""
        if not isinstance(self.task.action_space, spaces.Discrete):
            raise InputError("only discrete actions have masks")
        return self.task.mask(self.time, self.states)

    def frames(self) -> tuple[Frame, ...] | None:
        """One for each player, if there is a render mode."""
        if self._render_mode is None:
            return None
        return tuple(self.task.render(self._render_mode, self.time, x) for x in self.states)
