"""All that the loop needs to know of a kind of game."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from egta.empirical.base import EmpiricalGame
from egta.empirical.strategy import AnyStrategy
from egta.history import Row
from egta.profiles.base import AnyPolicy, Profile
from egta.record import Record, Scored, State
from mfg_envs.inputs.checks import Floats
from oracles.protocol import Reply, Request, Responder

USUAL_ITERATIONS = 20

Pooling = tuple[int, int]  # the most start regions and old columns of a population
Replies = list[list[Any]]  # each population's best response, followed by its further strategies


@dataclass
class Kind(ABC):
    """The class has the kind's defaults. An object freezes and scores the mixtures of one run.

    Attributes:
        empirical, oracle, seed: Those of the run.
        planner: The simulator's option of that name.
        has_exact_regret: Whether policies are tables, which dynamic programming scores. Otherwise
            regret is estimated, with the help of the oracle's replies.
        profile: The class that stores and plays a solution.
        default_oracle, default_simulator: The names of those that are used unless others are given.
        inertia: That of the meta-solver.
        least_steps: The least budget of a best response, for an oracle with `steps="auto"`.
        useful_weight: Such a budget grows if the newest strategies get less than this weight.
        adaptive_iterations: The number of iterations with such a budget.
        unused: The options, as dotted keys, that have no effect.
    """

    empirical: Any
    oracle: Responder
    seed: int
    planner: bool | None

    has_exact_regret: ClassVar[bool]
    profile: ClassVar[type[Profile]]
    default_oracle: ClassVar[str]
    default_simulator: ClassVar[str]
    inertia: ClassVar[float]
    least_steps: ClassVar[int]
    useful_weight: ClassVar[float]
    adaptive_iterations: ClassVar[int]
    unused: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        """Warn of a `planner` that has no effect."""

    @classmethod
    def iterations(cls, steps: object) -> int:
        """Return the default number of iterations, given the oracle's option `steps`."""
        return cls.adaptive_iterations if str(steps).lower() == "auto" else USUAL_ITERATIONS

    @staticmethod
    @abstractmethod
    def sampling(game: Any) -> dict[str, int]:
        """Return the default options of the simulator "sampled", for a game or its class."""

    @staticmethod
    @abstractmethod
    def empirical_game(
        rules: Any, sizes: dict[str, int] | None, seed: int, pooling: Pooling | None
    ) -> EmpiricalGame:
        """Return an empirical game with no strategies yet. It takes up `pooling` if it can.

        Args:
            sizes: The `players` and any `scenarios` of sampled payoffs, or None for exact ones.
        """

    @abstractmethod
    def uniform(self) -> Sequence[AnyStrategy]:
        """Return each population's first strategy."""

    @abstractmethod
    def freeze(self, mixture: Floats, iteration: int) -> Any:
        """Return the game against the mean field of `mixture` (K,). It has that `mean_field`."""

    @staticmethod
    @abstractmethod
    def strategies_of(frozen: Any, request: Request, reply: Reply) -> list[Any]:
        """Return a checked copy of the reply's best response, and then its further strategies."""

    @staticmethod
    def captures(frozen: Any, replies: Replies) -> Row:
        """Return the shares of the possible gain that the replies get, if they are known yet."""
        return {}

    @abstractmethod
    def score(self, mixture: Floats, frozen: Any, replies: Replies, record: Record) -> Scored:
        """Return the mean field and the regret of `mixture` (K,).

        An estimate needs the game that is `frozen` at the mixture, and the `replies` to that.
        """

    @abstractmethod
    def policy(self, shares: Sequence[ArrayLike], mean_field: Any) -> AnyPolicy:
        """Return the scored mixture as a `Result` holds it. `shares` are its row's `weights`."""

    def working_bytes(self) -> float:
        """Return the memory that a best response and its scoring take."""
        return self.oracle.working_bytes(self.empirical.rules.game)

    def state_dict(self) -> State:
        """Return what scoring has found out, for a checkpoint."""
        return {}

    def load_state_dict(self, state: State) -> None:
        """Carry on from what `state_dict` returned."""

    def transferable(self) -> State:
        """Return the part of `state_dict` that another run can `take_over`."""
        return {}

    def take_over(self, state: State) -> None:
        """Begin with what another run has found out."""
