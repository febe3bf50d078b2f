"""All that the EGTA loop needs to know of a kind of game."""

from abc import ABC, abstractmethod
from typing import Any

from egta.empirical.base import EmpiricalGame
from egta.empirical.strategy import Strategy
from egta.methods.base import Record, Scored, State
from egta.methods.oracle_runner import OracleRunner
from mfg_envs.inputs.checks import Floats


class GameBackend(ABC):
    """Finds replies to the mixtures of an empirical game, and scores those mixtures.

    Attributes:
        scores_by_reply: whether a mixture is scored by the replies to it, so that the oracle's
            target can be no other mixture.
    """

    empirical: EmpiricalGame
    runner: OracleRunner
    scores_by_reply = False

    @abstractmethod
    def uniform(self) -> list[Strategy]:
        """Each population's first strategy."""

    @abstractmethod
    def replies(self, target: Floats, record: Record) -> list[list[Strategy]]:
        """Each population's new strategies, against the mixture `target`."""

    def settle(self, weights: Floats, record: Record) -> None:  # noqa: B027
        """Do the work that scoring the iteration's mixture needs, and a resume must not repeat."""

    @abstractmethod
    def evaluate(self, weights: Floats, iteration: int) -> Scored:
        """The mixture's score."""

    @abstractmethod
    def policy(self, shares: list[Any], scored: Scored) -> Any:
        """The scored mixture as a `Result` holds it. `shares` are its history row's `weights`."""

    @abstractmethod
    def peak_bytes(self, iterations: int) -> float:
        """An estimate of the memory that the strategies, the replies and the scores take."""

    def strategies_after(self, iterations: int) -> int:
        """About how many each population has then."""
        return 1 + iterations

    def state_dict(self) -> State:
        """What carries over between iterations."""
        return self.runner.state_dict()

    def load_state_dict(self, state: State) -> None:
        """Carry on from what `state_dict` gave."""
        self.runner.load_state_dict(state)
