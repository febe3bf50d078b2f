"""What particle games and `EnvGame`s share: their regret can only be estimated.

The estimate is what a few deviations gain: the oracle's reply, the best strategy in the set, and a
judge's best response. The same reply then joins the set in the next iteration.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from egta import seeds
from egta.empirical.simulated import SimulatedEmpiricalGame
from egta.empirical.strategy import all_from_arrays, to_arrays
from egta.history import Row, meets
from egta.kinds.base import Kind, Replies
from egta.record import Record, State
from egta.scoring.exact import Score
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.network import UNIFORM
from mfg_envs.particles.scenarios import ParticleMeanField
from mfg_envs.particles.strategy import Mixture, Strategy
from oracles.policies import SimulatedGame, as_strategy
from oracles.protocol import Reply, Request

MixturesIn = Callable[[SimulatedGame], list[Mixture]]  # checks a user's policies in a frozen game


@dataclass
class Estimated:
    """A mean field, and its part of a history row."""

    mean_field: ParticleMeanField
    row: Row
    value_margin: float

    def figures(self) -> Row:
        return self.row


def required_sizes(sizes: dict[str, int] | None) -> dict[str, int]:
    """Refuse the simulator "exact", which has no sample sizes."""
    if sizes is None:
        raise InputError(
            "a particle game or an EnvGame has no exact payoffs: use the simulator sampled"
        )
    return sizes


class SimulatedKind(Kind):
    """The last row of a run gets a thorough search for deviations, and a larger sample."""

    empirical: SimulatedEmpiricalGame

    has_exact_regret = False
    default_oracle = "ppo"
    default_simulator = "sampled"
    inertia = 0.0  # any more would keep poor strategies in the result
    useful_weight = 0.0  # so the budget stays as it is
    adaptive_iterations = 15
    unused = ("oracle.observation", "oracle.follow_crowd")

    _plans: Sequence[Any] = ()  # the judge's last best responses, which only scoring uses
    _is_thorough = False  # whether they come from a thorough search

    @staticmethod
    @abstractmethod
    def evaluate(empirical: Any, mixtures_in: MixturesIn, seed: int) -> Score:
        """Score a user's policies as thoroughly as the last row of a run."""

    @abstractmethod
    def _judge(self, mixture: Floats, frozen: Any, record: Record) -> Sequence[Any]:
        """Return a best response for each population, or none. It may refine the last `_plans`."""

    @abstractmethod
    def _estimate(
        self, mixture: Floats, frozen: Any, replies: Replies, iteration: int
    ) -> Estimated:
        """Return what the `_deviations` gain."""

    def uniform(self) -> list[Strategy]:
        return [UNIFORM] * self.empirical.rules.n_populations

    @staticmethod
    def strategies_of(frozen: Any, request: Request, reply: Reply) -> list[Strategy]:
        population = request.population
        response = as_strategy(reply.policy, frozen, population, reply.deterministic)
        further = reply.strategies if request.wants_self_play else ()
        return [response, *(as_strategy(policy, frozen, population) for policy in further)]

    def score(self, mixture: Floats, frozen: Any, replies: Replies, record: Record) -> Estimated:
        iteration = record.row["iteration"]
        limits = record.limits
        if limits is None or self.planner is False:
            return self._estimate(mixture, frozen, replies, iteration)
        self._is_thorough = False
        self._plans = self._judge(mixture, frozen, record)
        if iteration < limits.iterations:
            scored = self._estimate(mixture, frozen, replies, iteration)
            if not meets(scored.row, limits.tolerance):
                return scored
        self._is_thorough = True  # since the run is about to end
        self._plans = self._judge(mixture, frozen, record)
        return self._estimate(mixture, frozen, replies, iteration)

    def _seed(self, iteration: int, stream: int) -> int:
        return seeds.derive(self.seed, iteration, stream)

    def _best_in_set(self, mixture: Floats) -> list[int]:
        """Return the index of each population's best active strategy."""
        utilities = self.empirical.simplices.split(self.empirical.payoffs(mixture)[1])
        return [int(part.argmax()) for part in utilities]

    def _deviations(self, mixture: Floats, replies: Replies) -> list[list[Strategy]]:
        return [
            [replies[i][0], self.empirical.active(i)[best], *self._plans[i : i + 1]]
            for i, best in enumerate(self._best_in_set(mixture))
        ]

    def _mixtures(self, mixture: Floats) -> list[Mixture]:
        return self.policy(self.empirical.shares(mixture))

    def policy(self, shares: Sequence[ArrayLike], mean_field: object = None) -> list[Mixture]:
        pairs = zip(self.empirical.strategies, map(np.array, shares), strict=True)
        return [Mixture(strategies[: len(weights)], weights) for strategies, weights in pairs]

    def state_dict(self) -> State:
        state = {"thorough": np.array(self._is_thorough)}
        for i, plan in enumerate(self._plans):
            state |= to_arrays(f"plan{i}", plan)
        return state | self.transferable()

    def load_state_dict(self, state: State) -> None:
        self._plans = all_from_arrays("plan", state)
        self._is_thorough = bool(state["thorough"])
        self.take_over(state)
