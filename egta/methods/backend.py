"""All that the EGTA loop needs to know of a kind of game."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from egta.empirical.strategy import Strategy
from egta.methods.base import Record, Scored, State
from egta.methods.oracle_runner import OracleRunner
from mfg_envs.inputs.checks import Floats


@dataclass
class GameBackend(ABC):
    """Finds best responses to the mixtures of an empirical game, and evaluates those mixtures.

    Attributes:
        soft: whether soft strategies join the set beside each best response.
        planner: the simulator's option of that name.
        defaults: the names of the oracle and the simulator that are used unless others are given.
        inertia: the meta-solver's, unless it is given one.
        useful_weight: an adaptive budget grows if the newest strategies get less weight.
        adaptive_iterations: the default number of iterations with such a budget.
        has_policy_tables: whether policies can be averaged, as in fictitious play.
        responds_to_result: whether regret is estimated with the oracle's best response. If so, the
            oracle's target must be the very mixture that is reported.
    """

    empirical: Any
    runner: OracleRunner
    soft: bool
    planner: bool | None
    defaults: ClassVar[dict[str, str]]
    inertia: ClassVar[float]
    useful_weight: ClassVar[float]
    adaptive_iterations: ClassVar[int]
    has_policy_tables: ClassVar[bool]
    responds_to_result: ClassVar[bool]

    @staticmethod
    @abstractmethod
    def first_steps(rules: Any, least: int) -> int:
        """The first adaptive budget, given the `least` steps with which the oracle can train."""

    @abstractmethod
    def uniform(self) -> list[Strategy]:
        """Each population's first strategy."""

    @abstractmethod
    def best_responses(self, target: Floats, record: Record) -> list[list[Strategy]]:
        """Each population's new strategies, against the mean field of the mixture `target`."""

    def finish_iteration(self, weights: Floats, record: Record) -> None:  # noqa: B027
        """Do any training that `evaluate` needs. A resumed run does not repeat it."""

    def search_thoroughly(self, record: Record) -> bool:
        """Make the next `evaluate` look harder for deviations. False if it cannot."""
        return False

    @abstractmethod
    def evaluate(self, weights: Floats, iteration: int) -> Scored:
        """The mixture's mean field and regret."""

    @abstractmethod
    def policy(self, shares: list[Any], scored: Scored) -> Any:
        """The evaluated mixture as a `Result` holds it. `shares` are its row's `weights`."""

    @abstractmethod
    def unused_settings(self) -> list[str]:
        """The options, as dotted keys, that have no effect in this game."""

    def working_bytes(self) -> float:
        """The memory that a best response and its scoring take, beside the empirical game's."""
        return 0

    def state_dict(self) -> State:
        """What carries over between iterations."""
        return self.runner.state_dict()

    def load_state_dict(self, state: State) -> None:
        """Carry on from what `state_dict` gave."""
        self.runner.load_state_dict(state)
