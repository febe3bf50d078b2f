"""Particle games, whose judge is the planner."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from egta import seeds
from egta.empirical.particles import ParticleEmpiricalGame
from egta.kinds.base import Pooling, Replies
from egta.kinds.simulated import Estimated, MixturesIn, SimulatedKind, required_sizes
from egta.profiles.particles import ParticleProfile
from egta.record import Record
from egta.scoring import judge
from egta.scoring.estimate import estimate_regret
from egta.scoring.exact import Score
from egta.scoring.sample_sizes import SampleSizes, kept_part
from mfg_envs import ParticleGame
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.inputs.declared import declared
from mfg_envs.particles.frozen import FrozenParticleGame, uniform_play
from mfg_envs.particles.network import Network
from mfg_envs.particles.radial import RadialPolicy
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.strategy import Strategy
from oracles.protocol import Reply, Request

_GROWING_ROWS = 32  # over which a learner's samples grow to their full size
_THOROUGH_SHARE = 2.0  # of the full size, in the mean field against which its last row is judged
# The players in each batch of an estimate, as a multiple of those of a strategy.
_EFFORT = 0.25
_THOROUGH_EFFORT = 2
_EVALUATION_EFFORT = 4


class ParticleKind(SimulatedKind):
    """Each mixture is simulated anew, and each estimate has fresh players."""

    empirical: ParticleEmpiricalGame

    profile = ParticleProfile
    least_steps = 150_000  # with fewer, the rest of an iteration would take most of the time

    @staticmethod
    def sampling(game: Any) -> dict[str, int]:
        has_shock = isinstance(game, ParticleGame) and declared(game, "shock")
        return {"players": 2000, "planner": True} | ({"scenarios": 128} if has_shock else {})

    @staticmethod
    def empirical_game(
        rules: CheckedParticleGame, sizes: dict[str, int] | None, seed: int, pooling: Pooling | None
    ) -> ParticleEmpiricalGame:
        samples = SampleSizes(rules, **required_sizes(sizes))
        return ParticleEmpiricalGame(samples, (seed,), retires=pooling is not None)

    def _share(self, iteration: int) -> float:
        """Return the part of their full size that this iteration's samples have.

        A learner's early regrets are large beside the sampling error. A planner's are not.
        """
        if self.oracle.is_model_based and len(self.empirical.strategies[0]) > 1:
            return 1.0
        return min((iteration + 1) / _GROWING_ROWS, 1.0)

    def freeze(self, mixture: Floats, iteration: int, share: float = 0) -> FrozenParticleGame:
        seed = self._seed(iteration, seeds.CROWD)
        share = share or self._share(iteration)
        return self.empirical.sizes.freeze(self._mixtures(mixture), seed, share)

    @staticmethod
    def strategies_of(frozen: FrozenParticleGame, request: Request, reply: Reply) -> list[Strategy]:
        strategies = SimulatedKind.strategies_of(frozen, request, reply)
        if request.wants_self_play:
            strategies += _soft_networks(strategies[0], frozen, request.population)
        return strategies

    def _judge(
        self, mixture: Floats, frozen: FrozenParticleGame, record: Record
    ) -> Sequence[RadialPolicy]:
        """The planner explores more than a learner, and may meet a fault of the game."""
        iteration = record.row["iteration"]
        rules = frozen.rules
        states = judge.scoring_states(record.reply_steps // rules.n_populations, rules)
        if self.oracle.is_model_based:
            if not self._is_thorough:
                return ()
            given = record.hyperparameters[0].get("states")  # so as to outdo the oracle's search
            states = given if isinstance(given, int) else states
        elif self._is_thorough:
            frozen = self.freeze(mixture, iteration, _THOROUGH_SHARE)
        search = judge.plan_thoroughly if self._is_thorough else judge.plan
        try:
            return search(frozen, self._seed(iteration, seeds.PLANNER), states, self._plans)
        except InputError as error:
            warn(f"the planner could not check the regret, which may be far too low: {error}")
            return self._plans if self._is_thorough else ()

    def _estimate(
        self, mixture: Floats, frozen: FrozenParticleGame, replies: Replies, iteration: int
    ) -> Estimated:
        effort = _THOROUGH_EFFORT if self._is_thorough else _EFFORT * self._share(iteration)
        estimate = estimate_regret(
            self.empirical.rules,
            self._mixtures(mixture),
            self._deviations(mixture, replies),
            self.empirical.sizes.per_batch(effort),
            self._seed(iteration, seeds.ESTIMATE),
        )
        row = estimate.figures()
        if self._plans and not self.oracle.is_model_based:
            row |= estimate.captures()
        return Estimated(kept_part(frozen.scenarios), row, estimate.value_margin)

    def working_bytes(self) -> float:
        sizes = self.empirical.sizes
        # The oracle's mean field, and beside it the oracle's copy or the judge's larger one.
        share = 1 if self.oracle.is_model_based else _THOROUGH_SHARE
        players = sizes.per_population() + sizes.per_population(share)
        return super().working_bytes() + sizes.rules.rollout_bytes(sizes.scenarios * players)

    @staticmethod
    def evaluate(empirical: ParticleEmpiricalGame, mixtures_in: MixturesIn, seed: int) -> Score:
        sizes = empirical.sizes
        mixtures = mixtures_in(FrozenParticleGame(sizes.rules, uniform_play(sizes.rules, 128, 4)))
        frozen = sizes.freeze(mixtures, seeds.derive(seed, 0, seeds.CROWD))
        planner_seed = seeds.derive(seed, 0, seeds.PLANNER)
        plans = judge.plan(frozen, planner_seed, judge.MOST_STATES, [])
        plans = judge.plan_thoroughly(frozen, planner_seed, judge.MOST_STATES, plans)
        estimate = estimate_regret(
            sizes.rules,
            mixtures,
            [[plan] for plan in plans],
            sizes.per_batch(_EVALUATION_EFFORT),
            seeds.derive(seed, 0, seeds.ESTIMATE),
        )
        return estimate.score(kept_part(frozen.scenarios))


def _soft_networks(
    response: Strategy, frozen: FrozenParticleGame, population: int
) -> Iterator[Network]:
    """With discrete actions: the softmax of a network's outputs, scaled to standard deviation 1."""
    rules = frozen.rules
    if not rules.is_discrete or not isinstance(response, Network) or not response.layers:
        return
    observations, _ = frozen.sample(population, 1000)
    outputs = response(np.concatenate(observations[:-1]))
    std = np.sqrt(np.mean([part.var(axis=1) for part in rules.parts(outputs)]))
    if std >= 1e-20:
        yield response.softmax(std)
