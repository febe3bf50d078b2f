"""Best responses and regret in a particle game, whose judge is the planner."""

from collections.abc import Sequence

from egta import seeds
from egta.empirical.particles import ParticleEmpiricalGame
from egta.methods.record import Record
from egta.methods.simulated_backend import Estimated, SimulatedBackend, Target
from egta.methods.soft import soft_networks
from egta.scoring import judge
from egta.scoring.estimate import estimate_regret
from egta.scoring.sample_sizes import kept_part
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.radial import RadialPolicy
from mfg_envs.particles.strategy import Strategy
from oracles.planner.oracle import PlannerOracle

ParticleTarget = Target[FrozenParticleGame]
_GROWING_ROWS = 32  # over which a learner's samples grow to their full size
_THOROUGH_SHARE = 2.0  # of the full size, in the mean field against which its last row is judged
# The players in each batch of an estimate, as a multiple of those of a strategy.
_EFFORT = 0.25
_THOROUGH_EFFORT = 2


def _is_planned(target: ParticleTarget) -> bool:
    """Return whether the planner gave the responses, which then need no ordinary plans."""
    return isinstance(target.responses[0][0], RadialPolicy)


class ParticleBackend(SimulatedBackend[FrozenParticleGame]):
    """Each mixture is simulated anew, and each estimate has fresh players."""

    empirical: ParticleEmpiricalGame

    def _share(self, iteration: int) -> float:
        """Return the part of their full size that this iteration's samples have.

        A learner's early regrets are large beside the sampling error. The planner's are not.
        """
        if isinstance(self.empirical.strategies[0][-1], RadialPolicy):
            return 1.0
        return min((iteration + 1) / _GROWING_ROWS, 1.0)

    def _simulate(self, weights: Floats, iteration: int) -> FrozenParticleGame:
        return self._frozen(weights, iteration, self._share(iteration))

    def _frozen(self, weights: Floats, iteration: int, share: float) -> FrozenParticleGame:
        seed = self._seed(iteration, seeds.CROWD)
        return self.empirical.sizes.freeze(self._mixtures(weights), seed, share)

    def respond(self, frozen: ParticleTarget, record: Record) -> list[list[Strategy]]:
        responses = super().respond(frozen, record)
        if not self.soft:
            return responses
        return [
            [*strategies, *soft_networks(strategies[0], frozen.frozen, i)]
            for i, strategies in enumerate(responses)
        ]

    def _judge(
        self, target: ParticleTarget, earlier: Sequence[RadialPolicy], record: Record
    ) -> None:
        """The planner explores more than a learner, and may meet a fault of the game."""
        if _is_planned(target) and not target.is_thorough:
            return
        states = record.hyperparameters[0].get("states") if _is_planned(target) else None
        if not isinstance(states, int):
            states = judge.scoring_states(target.steps, self.empirical.rules)
        search = judge.plan_thoroughly if target.is_thorough else judge.plan
        seed = self._seed(target.iteration, seeds.PLANNER)
        frozen = target.frozen
        if target.is_thorough and not _is_planned(target):
            frozen = self._frozen(target.weights, target.iteration, _THOROUGH_SHARE)
        try:
            target.plans = search(frozen, seed, states, earlier)
        except InputError as error:
            warn(f"the planner could not check the regret, which may be far too low: {error}")

    def _estimate(self, target: ParticleTarget) -> Estimated:
        effort = _THOROUGH_EFFORT if target.is_thorough else _EFFORT * self._share(target.iteration)
        estimate = estimate_regret(
            self.empirical.rules,
            self._mixtures(target.weights),
            self._deviations(target),
            self.empirical.sizes.per_batch(effort),
            self._seed(target.iteration, seeds.ESTIMATE),
        )
        row = estimate.figures()
        if target.plans and not _is_planned(target):
            row |= estimate.captures()
        return Estimated(kept_part(target.frozen.scenarios), row)

    def working_bytes(self) -> float:
        sizes = self.empirical.sizes
        oracle = self.runner.oracle
        planning = oracle.require_room(sizes.rules.game) if isinstance(oracle, PlannerOracle) else 0
        # The oracle's mean field, and beside it the oracle's copy or the judge's larger one.
        players = sizes.per_population() + sizes.per_population(1 if planning else _THOROUGH_SHARE)
        return planning + sizes.rules.rollout_bytes(sizes.scenarios * players)
