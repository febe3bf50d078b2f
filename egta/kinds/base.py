"""All that the loop, results and run folders need to know of a kind of game."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from egta.empirical.base import AnyStrategy, EmpiricalGame, expand
from egta.history import Record, Row, Scored, State
from egta.kinds.agents import Agent
from egta.kinds.experience import Experience
from egta.kinds.samples import Sample, default_outcomes
from mfg_envs import Rollout
from mfg_envs.core.layout import Layout
from mfg_envs.core.policy import Mixture, Network
from mfg_envs.kinds import AnyCheckedGame, AnyGame, layout_of
from mfg_envs.tabular.stationary import StationaryMeanField
from mfg_envs.validation import Floats, InputError, warn
from oracles.base import Reply, Request, Responder

Arrays = Mapping[str, np.ndarray]
AnyPolicy = Floats | list[Mixture]  # a table (N, T, X, A), or each population's mixture
Mixtures = list[tuple[list[Any], Floats]]  # each population's strategies, and their weights
# Given each population's first strategy, reads the strategies and the weights of a run folder.
ReadMixtures = Callable[[list[Any]], Mixtures]
Checked = TypeVar("Checked", bound=AnyCheckedGame)
Caps = tuple[int, int] | None  # on the start regions and the old columns of a population
Sizes = dict[str, int] | None  # the `players` and any `scenarios` of payoffs, if they are sampled
LoadSets = Callable[[], list[list[Any]]]  # gives each population's strategy set
Replies = list[list[Any]]  # each population's best response, followed by its further strategies

USUAL_ITERATIONS = 20


class Scenario(NamedTuple):
    """One outcome of the common noise, and the solution within it."""

    title: str
    probability: float
    profile: "Profile"


@dataclass(frozen=True, eq=False)
class Profile(ABC, Generic[Checked]):
    """Each population's policy, the mean field that they induce, and how to draw it.

    Attributes:
        outcomes: the game's own outcomes in each scenario, (S, T).
        earlier_outcomes: the `mean_outcomes` of the few iterations before this one.
        flows: (N, T, X, X), in a small network: the share who go from each state to each other.
        tolls: (N, T, X, A), for a social optimum.
        network: that of a master policy.
        regret_note: what a report says of how regret is estimated, if it is.
    """

    policy: Any
    mean_field: Any
    layout: Layout
    outcomes: dict[str, Floats] = field(default_factory=dict, kw_only=True)
    earlier_outcomes: Sequence[dict[str, Floats]] = field(default=(), kw_only=True)
    flows: Floats | None = field(default=None, kw_only=True)
    tolls: Floats | None = field(default=None, kw_only=True)
    network: Network | None = field(default=None, kw_only=True)
    regret_note: ClassVar[str] = ""

    @property
    def is_stationary(self) -> bool:
        """Whether the time axis of the policy and of the mean field has length 1."""
        return isinstance(self.mean_field, StationaryMeanField)

    @classmethod
    def of(cls, game: Checked, policy: Any, mean_field: Any, **more: Any) -> Self:
        """The profile of a game that has just been solved."""
        try:
            outcomes = game.outcomes(mean_field)
        except InputError as error:  # the solution is worth more than its outcomes
            warn(f"the game's outcomes are left out: {error}")
            outcomes = {}
        return cls(policy, mean_field, layout_of(game, mean_field), outcomes=outcomes, **more)

    def shared_arrays(self) -> Arrays:
        """What equilibrium.npz holds of a profile of any kind."""
        earlier = [table[:-1] for table in self.recent_outcomes().values()]
        return {
            **self.layout.arrays(),
            "earlier_outcomes": np.array(earlier, dtype=float),  # (outcomes, iterations, T)
            "outcome_names": np.array(list(self.outcomes), dtype=str),
            "outcomes": np.array(list(self.outcomes.values()), dtype=float),
        }

    def with_outcomes(self, arrays: Arrays) -> Self:
        """The same solution, with the present and the earlier outcomes among `shared_arrays`."""
        outcomes = dict(zip(map(str, arrays["outcome_names"]), arrays["outcomes"], strict=True))
        profile = replace(self, outcomes=outcomes)
        by_iteration = zip(*arrays["earlier_outcomes"], strict=True)
        earlier = [dict(zip(profile.shown_outcomes, row, strict=True)) for row in by_iteration]
        return replace(profile, earlier_outcomes=earlier)

    @abstractmethod
    def arrays(self) -> Arrays:
        """What equilibrium.npz holds of it, beside `shared_arrays`."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Arrays, read_mixtures: ReadMixtures) -> Self:
        """The inverse of `arrays`. It raises `ValueError` if they do not fit together."""

    @abstractmethod
    def require_same_game(self, game: Checked, history: list[Row]) -> None:
        """Score the solution again, and raise `changed` unless it scores as it did in its run."""

    @abstractmethod
    def matches(self, stored: Self) -> bool:
        """Return whether it is known to be the `stored` solution. It may raise `changed`."""

    def has_outcomes_of(self, other: Self) -> bool:
        """Whether the two have the same outcomes, up to rounding, in any units."""
        ours, theirs = self.outcomes, other.outcomes
        return ours.keys() == theirs.keys() and all(
            np.allclose(a, theirs[name], 1e-12, 1e-6 * np.ptp(np.nan_to_num(a)), equal_nan=True)
            for name, a in ours.items()
        )

    @abstractmethod
    def rollout(self, game: Checked, players: int, seed: int) -> Rollout:
        """Let `players` of each population play the policy. They are the mean field."""

    @abstractmethod
    def samples(self) -> list[Sample]:
        """Each population's states and actions over time. There must be a single scenario."""

    @abstractmethod
    def tables(self) -> dict[str, Iterator[dict[str, Any]]]:
        """The rows of the exported `distribution` and `policy`. There must be a single scenario."""

    @abstractmethod
    def agent(self, population: int, load_game: Callable[[], AnyGame]) -> Agent:
        """One population's policy, ready to act. The game is loaded only if that needs it."""

    @abstractmethod
    def as_start(self, game: Checked, strategies: LoadSets, shares: list[Floats]) -> Mixtures:
        """The solution as the first mixture of another game, which must have the same shapes.

        `shares` are the weights of the run's `strategies`, if it has any.
        """

    @classmethod
    def start_of_table(cls, game: Checked, policy: object) -> Mixtures:
        """A policy table as the first mixture of a run."""
        raise InputError("a policy table is for a tabular game: give a result or a run folder")

    def q_values(self, game: Checked) -> Floats:
        """(N, T, X, A): the optimal Q-values against the mean field."""
        raise InputError("q_values are for a tabular game")

    def caveat(self) -> str:
        """What a reader of its report must know to trust its regret, if anything."""
        return ""

    def scenarios(self) -> list[Scenario]:
        """What happens in each scenario. A game without common noise has one."""
        return [Scenario("", 1.0, self)]

    def public_series(self) -> dict[str, Floats]:
        """(S, T) each: any coordinates of the shock and of the signals."""
        return {}

    def drawn(self) -> "Profile":
        """A profile with one scenario, which has a population for each row of a figure."""
        return self

    def _stacked_layout(self, titles: Sequence[str], rows: int) -> tuple[int, Layout]:
        """How many of these `titles` fit in a figure, and a layout with each population in each."""
        populations = len(self.policy)
        shown = titles[: max(rows // populations, 2)]
        own = [self.layout.population_title(i, populations) for i in range(populations)]
        names = tuple(", ".join(filter(None, pair)) for pair in product(shown, own))
        return len(shown), replace(self.layout, population_names=names)

    @cached_property
    def shown_outcomes(self) -> dict[str, Floats]:
        """(S, T) each: the game's own outcomes, or else those that any game has."""
        if self.outcomes:
            return self.outcomes
        tables = [default_outcomes(scenario.profile.samples()) for scenario in self.scenarios()]
        return {name: np.array([table[name] for table in tables]) for name in tables[0]}

    def mean_outcomes(self) -> dict[str, Floats]:
        """(T,) each: the expectation of `shown_outcomes` over the scenarios."""
        probabilities = np.array([scenario.probability for scenario in self.scenarios()])
        return {name: probabilities @ table for name, table in self.shown_outcomes.items()}

    def recent_outcomes(self) -> dict[str, Floats]:
        """(iterations, T) each: the `mean_outcomes` of the last few iterations, oldest first."""
        last = self.mean_outcomes()
        tables = [table for table in self.earlier_outcomes if table.keys() == last.keys()]
        return {name: np.array([table[name] for table in (*tables, last)]) for name in last}


def changed(how: str) -> InputError:
    """The error for a game that is not the one that was solved."""
    return InputError(f"the game has changed since it was solved: {how}")


@dataclass(frozen=True)
class Start:
    """An earlier solution: each population's mixture, and the `state_dict` of its run."""

    mixtures: Mixtures
    memory: State

    def policy(self, n_actions: int) -> Floats:
        """In a tabular game, the solution's policy (N, T, X, A), which is the first strategy."""
        return np.array([expand(strategies[0], n_actions) for strategies, _ in self.mixtures])


class Candidate(NamedTuple):
    """A `mixture` (K,) to be scored. An estimate needs its `frozen` game, and the `replies`."""

    mixture: Floats
    frozen: Any
    replies: Replies
    record: Record


@dataclass
class Kind(ABC):
    """The class has the kind's defaults. An object freezes and scores the mixtures of one run.

    Attributes:
        empirical, oracle, seed: Those of the run.
        planner: The simulator's option of that name.
        experience: The steps that a run of an `EnvGame` keeps, if anything learns from them.
        has_exact_regret: Whether policies are tables, which dynamic programming scores. Otherwise
            regret is estimated, with the help of the oracle's replies.
        profile: The class that stores and plays a solution.
        findings: What scoring has found out, and another run may start from.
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
    experience: Experience | None = None
    findings: State = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Warn of a `planner` that has no effect."""

    @classmethod
    def oracle_for(cls, game: Any) -> str:
        """Return the name of the default oracle, for a game or its class."""
        return cls.default_oracle

    @classmethod
    def iterations(cls, oracle: Mapping[str, object]) -> int:
        """Return the default number of iterations, given the oracle's `name` and its `steps`."""
        is_adaptive = str(oracle.get("steps")).lower() == "auto"
        return cls.adaptive_iterations if is_adaptive else USUAL_ITERATIONS

    @staticmethod
    @abstractmethod
    def sampling(game: Any) -> dict[str, int]:
        """Return the default options of the simulator "sampled", for a game or its class."""

    @staticmethod
    @abstractmethod
    def empirical_game(game: Any, sizes: Sizes, seed: int, caps: Caps) -> EmpiricalGame:
        """Return an empirical game with no strategies yet. It takes up the `caps` if it can."""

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
    def score(self, candidate: Candidate) -> Scored:
        """Return the mean field and the regret of a mixture."""

    def judged(self, candidate: Candidate) -> Scored | None:
        """Follow `score` with a thorough search for deviations, if one is still to be made."""
        return None

    @abstractmethod
    def policy(self, shares: Sequence[ArrayLike], mean_field: Any) -> AnyPolicy:
        """Return the scored mixture as a `Result` holds it. `shares` are its row's `weights`."""

    def working_bytes(self) -> float:
        """Return the memory that a best response and its scoring take."""
        return self.oracle.working_bytes(self.empirical.game.definition)

    def state_dict(self) -> State:
        """Return what scoring has found out, for a checkpoint."""
        return {}

    def load_state_dict(self, state: State) -> None:
        """Carry on from what `state_dict` returned."""

    def take_findings(self, state: State) -> None:
        """Take the `findings` among the state of this run or of another."""
