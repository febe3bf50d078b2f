"""Best responses in a game that is given as a simulator, where regret can only be estimated.

The estimate needs the oracle's best response to the mixture, and so does the next iteration. So it
is trained once, when the mixture is scored, and its env steps count in that row.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from egta import seeds
from egta.empirical.simulated import SimulatedEmpiricalGame
from egta.empirical.strategy import from_arrays, to_arrays
from egta.history import Limits, Row, meets
from egta.methods.backend import GameBackend
from egta.methods.base import Scored
from egta.methods.record import Record, State
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.network import UNIFORM
from mfg_envs.particles.scenarios import ParticleMeanField
from mfg_envs.particles.strategy import Mixture, Strategy
from oracles.policies import SimulatedGame, as_strategy
from oracles.protocol import Reply, Request

Simulated = TypeVar("Simulated", bound=SimulatedGame)


@dataclass(frozen=True)
class Estimated:
    """A mean field, and its part of a history row."""

    mean_field: ParticleMeanField
    row: Row

    def figures(self) -> Row:
        return self.row


@dataclass
class Target(Generic[Simulated]):
    """A mixture, and all that has been found out about it.

    Attributes:
        responses: each population's best response, followed by the reply's further strategies.
        steps: the mean env steps of those responses.
        plans: the judge's best responses, which only scoring uses.
        is_thorough: whether the plans come from a thorough search.
    """

    weights: Floats
    iteration: int
    simulate: Callable[[], Simulated]
    responses: list[list[Strategy]] = field(default_factory=list)
    steps: int = 0
    plans: Sequence[Any] = ()
    is_thorough: bool = False

    @cached_property
    def frozen(self) -> Simulated:
        """The game against the mixture's mean field."""
        return self.simulate()


def _checked(frozen: Simulated, request: Request, reply: Reply) -> list[Strategy]:
    population = request.population
    response = as_strategy(reply.policy, frozen, population, reply.deterministic)
    return [response, *(as_strategy(policy, frozen, population) for policy in reply.strategies)]


class SimulatedBackend(GameBackend[Target[Simulated]]):
    """The deviations are the oracle's response, the set's best strategy, and a judge's response."""

    empirical: SimulatedEmpiricalGame
    can_use_workers = True
    _target: Target[Simulated] | None = None  # the last one that was frozen

    @abstractmethod
    def _simulate(self, weights: Floats, iteration: int) -> Simulated:
        """Return the game against the mean field of the mixture that `iteration` ended with."""

    @abstractmethod
    def _judge(self, target: Target[Simulated], earlier: Sequence[Any], record: Record) -> None:
        """Set the target's `plans`, given the `earlier` ones. It may be a thorough search."""

    @abstractmethod
    def _estimate(self, target: Target[Simulated]) -> Estimated:
        """Return what the target's deviations gain."""

    def _seed(self, iteration: int, stream: int) -> int:
        return seeds.derive(self.runner.seed, iteration, stream)

    def uniform(self) -> list[Strategy]:
        return [UNIFORM] * self.empirical.rules.n_populations

    def freeze(self, weights: Floats, iteration: int) -> Target[Simulated]:
        last = self._target
        if last and last.iteration == iteration and np.array_equal(last.weights, weights):
            return last
        self._target = Target(weights, iteration, partial(self._simulate, weights, iteration))
        return self._target

    def respond(self, frozen: Target[Simulated], record: Record) -> list[list[Strategy]]:
        self._ask_oracle(frozen, record)
        return [strategies if self.soft else strategies[:1] for strategies in frozen.responses]

    def _ask_oracle(self, target: Target[Simulated], record: Record) -> None:
        """Set the target's responses, unless the oracle has answered already."""
        if target.responses:
            return
        frozen = target.frozen
        mean_field = frozen.mean_field
        steps_before = self.runner.env_steps
        with record.timing("oracle"):
            requests = [
                replace(
                    self.runner.request(i, record.row["iteration"], mean_field, frozen),
                    wants_self_play=self.soft,
                )
                for i in range(frozen.rules.n_populations)
            ]
            target.responses = self.runner.ask(requests, record, partial(_checked, frozen))
        target.steps = (self.runner.env_steps - steps_before) // len(requests)

    def score(self, weights: Floats, record: Record, limits: Limits | None) -> Scored:
        iteration = record.row["iteration"]
        earlier = self._target.plans if self._target else ()
        target = self.freeze(weights, iteration)
        self._ask_oracle(target, record)
        if limits is None or self.planner is False:
            return self._estimate(target)
        self._judge(target, earlier, record)
        if iteration < limits.iterations:
            scored = self._estimate(target)
            if not meets(scored.row, limits.tolerance):
                return scored
        target.is_thorough = True  # since the run is about to end
        self._judge(target, target.plans, record)
        return self._estimate(target)

    def _best_in_set(self, weights: Floats) -> list[int]:
        """Return the index of each population's best active strategy."""
        utilities = self.empirical.simplices.split(self.empirical.payoffs(weights)[1])
        return [int(part.argmax()) for part in utilities]

    def _deviations(self, target: Target[Simulated]) -> list[list[Strategy]]:
        return [
            [target.responses[i][0], self.empirical.active(i)[best], *target.plans[i : i + 1]]
            for i, best in enumerate(self._best_in_set(target.weights))
        ]

    def _mixtures(self, weights: Floats) -> list[Mixture]:
        return self.policy(self.empirical.shares(weights))

    def policy(self, shares: Sequence[ArrayLike], mean_field: object = None) -> list[Mixture]:
        pairs = zip(self.empirical.strategies, map(np.array, shares), strict=True)
        return [Mixture(strategies[: len(weights)], weights) for strategies, weights in pairs]

    def state_dict(self) -> State:
        target = cast(Target, self._target)
        state = {"thorough": np.array(target.is_thorough)}
        for i, strategies in enumerate(target.responses):
            for k, strategy in enumerate(strategies):
                state |= to_arrays(f"soft{i}.{k}" if k else f"reply{i}", strategy)
        for i, plan in enumerate(target.plans):
            state |= to_arrays(f"plan{i}", plan)
        return state

    def restore(self, state: State, weights: Floats, iteration: int) -> None:
        names = list(dict.fromkeys(key.partition("/")[0] for key in state))

        def read(prefix: str) -> list[Any]:
            return [from_arrays(name, state) for name in names if name.startswith(prefix)]

        target = self.freeze(weights, iteration)
        populations = range(self.empirical.rules.n_populations)
        target.responses = [[read("reply")[i], *read(f"soft{i}.")] for i in populations]
        target.plans = read("plan")
        target.is_thorough = bool(state.get("thorough", False))
