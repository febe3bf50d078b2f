"""The Markov decision process that one player faces when the mean field is frozen."""

from abc import ABC, abstractmethod
from collections.abc import Sized
from typing import Any, Generic, TypeVar

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mfg_envs.validation import Floats, InputError, Ints, Mask, brief

Observations = NDArray[np.float32]
Frame = str | NDArray[np.uint8]
States = TypeVar("States", bound=Sized)  # with an entry for each player


class LearningProblem(ABC, Generic[States]):
    """What a learner is told of the frozen game.

    Attributes:
        is_masked: Whether some action is ever forbidden. If so, observations hold the mask.
        is_truncated: Whether an episode is cut off after `horizon` steps, and not over.
    """

    game: Any
    population: int
    horizon: int
    discount: float
    observation_space: Any
    action_space: Any
    is_masked = False
    is_truncated = False

    @abstractmethod
    def set_mean_field(self, mean_field: object) -> None:
        """Read the game again, and freeze another mean field."""

    @abstractmethod
    def shaped_rewards(self, t: int, states: States, after: States, rewards: Floats) -> Floats:
        """Shift and scale a step's rewards for a learner, without changing the optimal policy."""

    def population_policy(self) -> Floats | None:
        """Return the population's current policy (T, X, A), if the mean field determines it."""
        return None


class Task(LearningProblem[States]):
    """Starts, steps and observes any number of players who share a clock.

    It holds no episode: the env passes in the time and the states.
    """

    @abstractmethod
    def start(self, players: int, rng: np.random.Generator) -> States:
        """Draw an initial state for each player."""

    @abstractmethod
    def observe(self, t: int, states: States) -> Observations:
        """Return an observation for each player, (players, size)."""

    @abstractmethod
    def step(
        self, t: int, states: States, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[States, Floats]:
        """Return the next states and the rewards. The last step adds the final reward."""

    @abstractmethod
    def render(self, mode: str, t: int, state: Any) -> Frame:
        """Draw the mean field at time `t`, with one player in `state`."""

    def mask(self, t: int, states: States) -> Mask:
        """Return the discrete actions that each player may take, (players, A)."""
        return np.ones((len(states), int(self.action_space.n)), dtype=bool)

    def shown(self, states: States) -> dict[str, np.ndarray]:
        """Return copies of what `info` shows of the players' states."""
        return {"state": np.array(states)}

    def info(self, t: int, states: States) -> dict[str, np.ndarray]:
        """Return the env's `info`, with a row or an entry for each player under each key."""
        info = {**self.shown(states), "time": np.full(len(states), t)}
        if isinstance(self.action_space, spaces.Discrete):
            # Gymnasium's `sample(mask=...)` requires int8.
            info["action_mask"] = self.mask(t, states).astype(np.int8)
        return info

    def checked_actions(self, actions: object, shape: tuple[int, ...]) -> np.ndarray:
        """Check that `actions` are valid and have this batch shape, and return one a player."""
        array = np.asarray(actions)
        if array.shape != shape and not (shape == () and array.shape == (1,)):
            raise InputError(f"invalid action of shape {array.shape}; expected shape {shape}")
        if array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= self.action_space.n:
            raise InputError(
                f"invalid action {brief(actions)}: "
                f"expected an integer from 0 to {self.action_space.n - 1}"
            )
        return array.astype(np.intp).reshape(-1)


def resample_forbidden(mask: Mask, actions: Ints, rng: np.random.Generator) -> Ints:
    """Replace each of the `actions` (n,) that `mask` (n, A) forbids by a random allowed one."""
    is_allowed = mask[np.arange(len(actions)), actions]
    if is_allowed.all():
        return actions
    return np.where(is_allowed, actions, (mask * (1 - rng.random(mask.shape))).argmax(axis=1))


class NoEpisodeError(gymnasium.error.ResetNeeded, RuntimeError):
    """The env was used before `reset`, or stepped after the end of an episode."""
