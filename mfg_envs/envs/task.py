"""One player's problem against a frozen crowd: all that the single and the batched env share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mfg_envs.inputs.checks import Floats, InputError, Ints, brief

Observations = NDArray[np.float32]
Frame = str | NDArray[np.uint8]
States = NDArray[Any]  # a row or an entry for each player


class Task(ABC):
    """Starts, steps and observes any number of players who share a clock.

    Attributes:
        is_masked: whether some action is ever forbidden. If so, observations end with the mask.
    """

    kind: str
    game: Any
    population: int
    horizon: int
    discount: float
    observation_space: Any
    action_space: Any
    is_masked = False

    @abstractmethod
    def set_mean_field(self, mean_field: object) -> None:
        """Read the game again, and freeze another crowd."""

    @abstractmethod
    def start(self, players: int, rng: np.random.Generator) -> States:
        """Initial states."""

    @abstractmethod
    def observe(self, t: int, states: States) -> Observations:
        """(players, size)."""

    @abstractmethod
    def step(
        self, t: int, states: States, actions: Any, rng: np.random.Generator
    ) -> tuple[States, Floats]:
        """Next states and rewards. The last step's include the discounted final reward."""

    @abstractmethod
    def shaped_rewards(self, t: int, before: States, after: States, rewards: Floats) -> Floats:
        """A step's rewards, shifted and scaled for a learner. The best policy stays the same."""

    @abstractmethod
    def render(self, mode: str, t: int, state: Any) -> Frame:
        """The crowd at time `t`, with one player in `state`."""

    def population_policy(self) -> Floats | None:
        """(T, X, A): how the player's own population acts, if the mean field has such a table."""
        return None

    def mask(self, t: int, states: States) -> NDArray[np.bool_]:
        """(players, A): the discrete actions that each may take."""
        return np.ones((len(states), int(self.action_space.n)), dtype=bool)

    def info(self, t: int, states: States) -> dict[str, Any]:
        """For each key, a row or an entry for each player."""
        info = {"state": states.copy(), "time": np.full(len(states), t)}
        if isinstance(self.action_space, spaces.Discrete):
            info["action_mask"] = self.mask(t, states).astype(
                np.int8
            )  # as `sample(mask=)` takes it
        return info

    def checked_actions(self, actions: object, shape: tuple[int, ...]) -> Any:
        """`actions` with an entry for each player, if they are valid and have this batch shape."""
        array, count = np.asarray(actions), int(self.action_space.n)
        if array.shape != shape and not (shape == () and array.shape == (1,)):
            raise InputError(f"invalid action of shape {array.shape}; expected shape {shape}")
        if array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count:
            raise InputError(
                f"invalid action {brief(actions)}: expected an integer from 0 to {count - 1}"
            )
        return array.astype(np.intp).reshape(-1)

    def resampled(self, t: int, states: States, actions: Ints, rng: np.random.Generator) -> Ints:
        """`actions`, with each forbidden one replaced by an allowed one at random."""
        if not self.is_masked:
            return actions
        mask = self.mask(t, states)
        if (allowed := mask[np.arange(len(actions)), actions]).all():
            return actions
        return np.where(allowed, actions, (mask * (1 - rng.random(mask.shape))).argmax(axis=1))
