"""What results, run folders and rollouts need to know of a kind of game."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from egta.history import Row
from egta.profiles.actors import Actor
from egta.profiles.samples import Sample, default_outcomes
from mfg_envs import Rollout
from mfg_envs.envs.layout import Layout
from mfg_envs.games.kinds import AnyCheckedGame, AnyGame, layout_of
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.particles.strategy import Mixture
from mfg_envs.tabular.stationary import StationaryMeanField

Arrays = Mapping[str, np.ndarray]
AnyPolicy = Floats | list[Mixture]  # a table (N, T, X, A), or each population's mixture
Mixtures = list[tuple[list[Any], Floats]]  # each population's strategies, and their weights
# Given each population's first strategy, reads the strategies and the weights of a run folder.
ReadMixtures = Callable[[list[Any]], Mixtures]
Checked = TypeVar("Checked", bound=AnyCheckedGame)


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
        regret_note: what a report says of how regret is estimated, if it is.
    """

    policy: Any
    mean_field: Any
    layout: Layout
    outcomes: dict[str, Floats] = field(default_factory=dict, kw_only=True)
    earlier_outcomes: Sequence[dict[str, Floats]] = field(default=(), kw_only=True)
    flows: Floats | None = field(default=None, kw_only=True)
    tolls: Floats | None = field(default=None, kw_only=True)
    regret_note: ClassVar[str] = ""

    @property
    def is_stationary(self) -> bool:
        """Whether the time axis of the policy and of the mean field has length 1."""
        return isinstance(self.mean_field, StationaryMeanField)

    @classmethod
    def of(cls, rules: Checked, policy: Any, mean_field: Any, **more: Any) -> Self:
        """The profile of a game that has just been solved."""
        try:
            outcomes = rules.outcomes(mean_field)
        except InputError as error:  # the solution is worth more than its outcomes
            warn(f"the game's outcomes are left out: {error}")
            outcomes = {}
        return cls(policy, mean_field, layout_of(rules, mean_field), outcomes=outcomes, **more)

    def shared_arrays(self) -> Arrays:
        """What equilibrium.npz holds of a profile of any kind."""
        earlier = [table[:-1] for table in self.recent_outcomes().values()]
        return {
            **self.layout.arrays(),
            "earlier_outcomes": np.array(earlier, dtype=float),  # (outcomes, iterations, T)
            "outcome_names": np.array(list(self.outcomes), dtype=str),
            "outcomes": np.array(list(self.outcomes.values()), dtype=float),
        }

    @staticmethod
    def read_outcomes(arrays: Arrays) -> dict[str, Floats]:
        """The outcomes among `shared_arrays`."""
        names = map(str, arrays["outcome_names"])
        return dict(zip(names, arrays["outcomes"], strict=True))

    def read_earlier_outcomes(self, arrays: Arrays) -> list[dict[str, Floats]]:
        """The earlier outcomes among `shared_arrays`."""
        by_iteration = zip(*arrays["earlier_outcomes"], strict=True)
        return [dict(zip(self.shown_outcomes, tables, strict=True)) for tables in by_iteration]

    @abstractmethod
    def arrays(self) -> Arrays:
        """What equilibrium.npz holds of it, beside `shared_arrays`."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Arrays, read_mixtures: ReadMixtures) -> Self:
        """The inverse of `arrays`. It raises `ValueError` if they do not fit together."""

    @abstractmethod
    def require_same_game(self, rules: Checked, history: list[Row]) -> None:
        """Score the solution again, and raise `changed` unless it scores as it did in its run."""

    def has_policy_of(self, other: Self) -> bool:
        """Whether the two policies are known to be the same, up to rounding."""
        return False

    def has_outcomes_of(self, other: Self) -> bool:
        """Whether the two have the same outcomes, up to rounding, in any units."""
        return self.outcomes.keys() == other.outcomes.keys() and all(
            np.abs(table - other.outcomes[name]).max()
            <= 1e-6 * np.ptp(table) + 1e-12 * np.abs(table).max()
            for name, table in self.outcomes.items()
        )

    @abstractmethod
    def rollout(self, rules: Checked, players: int, seed: int) -> Rollout:
        """Let `players` of each population play the policy. They are the mean field."""

    def rollout_along(self, rules: Checked, players: int, seed: int, shocks: ArrayLike) -> Rollout:
        """The same, along a user's path of the shock."""
        raise InputError("shocks are for a particle game with a shock")

    @abstractmethod
    def samples(self) -> list[Sample]:
        """Each population's states and actions over time. There must be a single scenario."""

    @abstractmethod
    def tables(self) -> dict[str, Iterator[dict[str, Any]]]:
        """The rows of the exported `distribution` and `policy`. There must be a single scenario."""

    @abstractmethod
    def actor(self, population: int, load_game: Callable[[], AnyGame]) -> Actor:
        """One population's policy, ready to act. The game is loaded only if that needs it."""

    @abstractmethod
    def as_start(
        self, rules: Checked, strategies: Callable[[], list[list[Any]]], shares: list[Floats]
    ) -> Mixtures:
        """The solution as the first mixture of another game, which must have the same shapes.

        `strategies` gives each population's set, and `shares` are their weights, if there are any.
        """

    @classmethod
    def start_of_table(cls, rules: Checked, policy: object) -> Mixtures:
        """A policy table as the first mixture of a run."""
        raise InputError("a policy table is for a tabular game: give a result or a run folder")

    def q_values(self, rules: Checked) -> Floats:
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

    def _drawn_scenarios(self, rows: int = 4) -> tuple[list["Profile"], Layout]:
        """The first few scenarios, and a layout that names each population within each."""
        populations = len(self.policy)
        shown = self.scenarios()[: max(rows // populations, 2)]
        titles = [self.layout.population_title(i, populations) for i in range(populations)]
        pairs = product([scenario.title for scenario in shown], titles)
        names = tuple(", ".join(filter(None, pair)) for pair in pairs)
        return [scenario.profile for scenario in shown], replace(
            self.layout, population_names=names
        )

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

    def sizes(self) -> dict[str, int]:
        """Sizes that tell games apart in a comparison, and that are no attribute of the game."""
        return {}


def changed(how: str) -> InputError:
    """The error for a game that is not the one that was solved."""
    return InputError(f"the game has changed since it was solved: {how}")
