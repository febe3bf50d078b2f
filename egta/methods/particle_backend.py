"""Best responses and regret in a particle game, where regret can only be estimated.

The estimate needs the oracle's best response to the mixture, and so does the next iteration. So it
is trained once, when the mixture is scored, and its env steps count in that row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from egta import seeds
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.strategy import from_arrays, to_arrays
from egta.history import Limits, Row, meets
from egta.methods.backend import GameBackend
from egta.methods.base import Scored
from egta.methods.record import Record, State
from egta.methods.soft import soft_networks
from egta.scoring import judge
from egta.scoring.estimate import estimate_regret
from egta.scoring.sample_sizes import kept_part
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.network import UNIFORM
from mfg_envs.particles.radial import RadialPolicy
from mfg_envs.particles.scenarios import ParticleMeanField, as_mean_field
from mfg_envs.particles.strategy import Mixture, Strategy
from oracles.planner.oracle import PlannerOracle
from oracles.policies import as_strategy
from oracles.protocol import Reply


@dataclass(frozen=True)
class _Estimated:
    mean_field: ParticleMeanField
    row: Row

    def figures(self) -> Row:
        return self.row


@dataclass
class _Target:
    """A mixture, and all that has been found out about it.

    Attributes:
        responses: each population's best response, followed by the reply's further strategies.
        states: how many the planner samples at each time, to score them.
        plans: the planner's own best responses, which only scoring uses.
        is_thorough: whether the plans come from a thorough search.
    """

    weights: Floats
    iteration: int
    simulate: Callable[[], FrozenParticleGame]
    responses: list[list[Strategy]] = field(default_factory=list)
    states: int = 0
    plans: Sequence[RadialPolicy] = ()
    is_thorough: bool = False

    @cached_property
    def frozen(self) -> FrozenParticleGame:
        return self.simulate()

    @property
    def is_planned(self) -> bool:
        """Whether the planner itself gave the responses, which then need no ordinary plans."""
        return isinstance(self.responses[0][0], RadialPolicy)


def _checked(frozen: FrozenParticleGame, population: int, reply: Reply) -> list[Strategy]:
    response = as_strategy(reply.policy, frozen, population, reply.deterministic)
    return [response, *(as_strategy(policy, frozen, population) for policy in reply.strategies)]


class ParticleBackend(GameBackend[_Target]):
    """The deviations are the oracle's response, the planner's, and the set's best strategy."""

    empirical: ParticleEmpiricalGame
    _target: _Target | None = None  # the last one that was frozen

    def _seed(self, iteration: int, stream: int) -> int:
        return seeds.derive(self.runner.seed, iteration, stream)

    def uniform(self) -> list[Strategy]:
        return [UNIFORM] * self.empirical.rules.n_populations

    def freeze(self, weights: Floats, iteration: int) -> _Target:
        last = self._target
        if last and last.iteration == iteration and np.array_equal(last.weights, weights):
            return last
        mixtures = self.policy(self.empirical.shares(weights))
        simulate = partial(
            self.empirical.sizes.freeze, mixtures, self._seed(iteration, seeds.CROWD)
        )
        self._target = _Target(weights, iteration, simulate)
        return self._target

    def respond(self, frozen: _Target, record: Record) -> list[list[Strategy]]:
        responses = self._responses(frozen, record)
        if not self.soft:
            return [strategies[:1] for strategies in responses]
        return [
            [*strategies, *soft_networks(strategies[0], frozen.frozen, i)]
            for i, strategies in enumerate(responses)
        ]

    def _responses(self, target: _Target, record: Record) -> list[list[Strategy]]:
        """Ask the oracle, unless it has answered already."""
        if target.responses:
            return target.responses
        frozen = target.frozen
        rules = frozen.rules
        mean_field = as_mean_field(frozen.scenarios)
        steps_before = self.runner.env_steps
        with record.timing("oracle"):
            for i in range(rules.n_populations):
                request = self.runner.request(i, record.row["iteration"], mean_field, frozen)
                target.responses.append(
                    self.runner.ask(request, record, partial(_checked, frozen, i))
                )
        steps = (self.runner.env_steps - steps_before) // rules.n_populations
        planned = record.hyperparameters[0].get("states") if target.is_planned else None
        target.states = planned if isinstance(planned, int) else judge.scoring_states(steps, rules)
        return target.responses

    def score(self, weights: Floats, record: Record, limits: Limits | None) -> Scored:
        iteration = record.row["iteration"]
        earlier = self._target.plans if self._target else ()
        target = self.freeze(weights, iteration)
        self._responses(target, record)
        if limits is None or self.planner is False:
            return self._estimate(target)
        if not target.is_planned:
            self._plan(judge.plan, target, earlier)
        if iteration < limits.iterations:
            scored = self._estimate(target)
            if not meets(scored.row, limits.tolerance):
                return scored
        target.is_thorough = True  # since the run is about to end
        self._plan(judge.plan_thoroughly, target, target.plans)
        return self._estimate(target)

    def _plan(
        self,
        search: Callable[..., list[RadialPolicy]],
        target: _Target,
        earlier: Sequence[RadialPolicy],
    ) -> None:
        """Set the plans. The planner explores more than a learner, and may meet a game's fault."""
        seed = self._seed(target.iteration, seeds.PLANNER)
        try:
            target.plans = search(target.frozen, seed, target.states, earlier)
        except InputError as error:
            warn(f"the planner could not check the regret, which may be far too low: {error}")

    def _estimate(self, target: _Target) -> _Estimated:
        empirical = self.empirical
        utilities = empirical.simplices.split(empirical.payoffs(target.weights)[1])
        deviations = [
            [response, empirical.active(i)[utilities[i].argmax()], *target.plans[i : i + 1]]
            for i, (response, *_) in enumerate(target.responses)
        ]
        estimate = estimate_regret(
            empirical.rules,
            self.policy(empirical.shares(target.weights)),
            deviations,
            empirical.sizes.per_batch(judge.THOROUGH_EFFORT if target.is_thorough else 1),
            self._seed(target.iteration, seeds.ESTIMATE),
        )
        row = estimate.figures()
        if target.plans and not target.is_planned:
            row |= estimate.captures()
        return _Estimated(kept_part(target.frozen.scenarios), row)

    def policy(self, shares: Sequence[ArrayLike], scored: Scored | None = None) -> list[Mixture]:
        pairs = zip(self.empirical.strategies, map(np.array, shares), strict=True)
        return [Mixture(strategies[: len(weights)], weights) for strategies, weights in pairs]

    def working_bytes(self) -> float:
        sizes = self.empirical.sizes
        oracle = self.runner.oracle
        planning = oracle.require_room(sizes.rules.game) if isinstance(oracle, PlannerOracle) else 0
        # The oracle's mean field, and the oracle's own copy of it.
        return planning + 2 * sizes.rules.rollout_bytes(sizes.scenarios * sizes.per_population)

    def state_dict(self) -> State:
        target = cast(_Target, self._target)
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
