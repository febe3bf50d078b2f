"""All that the EGTA loop needs to know of a kind of game."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from numpy.typing import ArrayLike

from egta.empirical.base import EmpiricalGame
from egta.empirical.strategy import AnyStrategy
from egta.history import Limits
from egta.methods.base import Scored
from egta.methods.oracle_runner import OracleRunner
from egta.methods.record import Record, State
from egta.profiles.base import AnyPolicy
from mfg_envs.inputs.checks import Floats
from oracles.protocol import AnyMeanField

Frozen = TypeVar("Frozen")


@dataclass
class GameBackend(ABC, Generic[Frozen]):
    """Freezes the mixtures of an empirical game, responds to them, and scores them.

    Attributes:
        soft: whether soft strategies join the set beside each best response.
        planner: the simulator's option of that name.
    """

    empirical: EmpiricalGame
    runner: OracleRunner
    soft: bool
    planner: bool | None
    can_use_workers: ClassVar[bool] = False  # for more than the best responses

    @abstractmethod
    def uniform(self) -> Sequence[AnyStrategy]:
        """Return each population's first strategy."""

    @abstractmethod
    def freeze(self, weights: Floats, iteration: int) -> Frozen:
        """Return the game against the mean field of the mixture that `iteration` ended with."""

    @abstractmethod
    def respond(self, frozen: Frozen, record: Record) -> Sequence[Sequence[AnyStrategy]]:
        """Return each population's best response, followed by any soft strategies."""

    @abstractmethod
    def score(self, weights: Floats, record: Record, limits: Limits | None) -> Scored:
        """Return the mixture's mean field and regret. `limits` are None if it is being restored."""

    @abstractmethod
    def policy(self, shares: Sequence[ArrayLike], mean_field: AnyMeanField) -> AnyPolicy:
        """Return the scored mixture as a `Result` holds it. `shares` are its row's `weights`."""

    def working_bytes(self) -> float:
        """Return the memory that a best response and its scoring take."""
        return 0

    def transferable(self) -> State:
        """Return the part of `state_dict` that another run can `take_over`."""
        return {}

    def take_over(self, state: State) -> None:
        """Begin with what another run has found out."""

    def state_dict(self) -> State:
        """Return what carries over between iterations."""
        return {}

    def restore(self, state: State, weights: Floats, iteration: int) -> None:
        """Carry on from the `state_dict` of an `iteration` that ended with these `weights`."""
