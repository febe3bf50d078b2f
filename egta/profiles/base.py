"""What results, run folders and rollouts need to know of a kind of game."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mfg_envs import Rollout
from mfg_envs.envs.layout import Layout, layout_of
from mfg_envs.inputs.checks import InputError

Arrays = Mapping[str, np.ndarray]
# Given each population's first strategy, reads the strategies and the weights of a run folder.
ReadMixtures = Callable[[list[Any]], list[tuple[list[Any], Any]]]


@dataclass(frozen=True, eq=False)
class Profile(ABC):
    """Each population's policy, the mean field that they induce, and how to draw it.

    Attributes:
        marker: the name of an array that only this kind stores.
    """

    policy: Any
    mean_field: Any
    layout: Layout
    marker: ClassVar[str]

    @classmethod
    def of(cls, rules: Any, policy: Any, mean_field: Any) -> Self:
        """The profile of a game that has just been solved."""
        return cls(policy, mean_field, layout_of(rules, mean_field))

    @abstractmethod
    def arrays(self) -> Arrays:
        """What equilibrium.npz holds of it, beside the layout."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Arrays, read_mixtures: ReadMixtures) -> Self:
        """The inverse of `arrays`. It raises `ValueError` if they do not fit together."""

    @abstractmethod
    def require_same_game(self, rules: Any, row: dict[str, Any]) -> None:
        """Raise `changed` if `rules` are not those that were solved. `row` is the last one."""

    @abstractmethod
    def rollout(self, rules: Any, players: int, seed: int) -> Rollout:
        """Let `players` of each population play the policy. They are the mean field."""

    def sizes(self) -> dict[str, int]:
        """Sizes that tell games apart in a comparison, and that are no attribute of the game."""
        return {}


def changed(how: str) -> InputError:
    """The error for a game that is not the one that was solved."""
    return InputError(f"the game has changed since it was solved: {how}")
