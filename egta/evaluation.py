"""Scoring a policy from anywhere."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

from numpy.typing import ArrayLike

from egta import seeds
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.simulators import Simulator, make_simulator
from egta.methods.components import built
from egta.scoring import judge
from egta.scoring.estimate import estimate_regret
from egta.scoring.exact import Evaluation, Score
from egta.scoring.sample_sizes import SampleSizes, kept_part
from egta.threads import one_blas_thread
from mfg_envs.games.kinds import AnyGame, check_rules, rules_of
from mfg_envs.inputs.checks import InputError, distributions, flag, whole
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.strategy import Mixture, Policy, pure
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.frozen import checked_policy
from mfg_envs.tabular.rules import CheckedGame
from oracles.policies import as_strategy

ParticlePolicy = Policy | Mixture


def evaluate(
    game: AnyGame,
    policy: ArrayLike | ParticlePolicy | Sequence[ParticlePolicy],
    *,
    deterministic: bool = False,
    seed: int | None = None,
    simulator: Simulator | None = None,
) -> Score:
    """Score `policy` against the mean field that it induces.

    In a tabular game the score is exact. In a particle game, the planner searches for a better
    policy, as it does at the end of a run. Regret is then an estimated lower bound.

    Args:
        policy: In a tabular game, probabilities (N, T, X, A). In a particle game, an
            `oracles.Policy` such as an SB3 model, or a `Mixture`; or a list with one for each
            population, such as a result's `policy`.
        deterministic: In a particle game, what the policy's `predict` is called with. By default
            an SB3 model keeps its exploration noise.
        seed: In a particle game, the seed of the estimate. The default is 0.
        simulator: In a particle game, `make_simulator("sampled", ...)` sets the sample sizes.
    """
    rules = rules_of(game)
    if isinstance(rules, CheckedGame):
        if deterministic or seed is not None or simulator is not None:
            raise InputError("a table is scored exactly, without deterministic, seed or simulator")
        return Evaluation(rules, induce(rules, checked_policy(rules, policy))).score
    seed = whole(0 if seed is None else seed, "seed", 0, seeds.MAX_SEED)
    source = built(simulator or "sampled", make_simulator, Simulator, "simulator")
    if source.planner is False:
        raise InputError("evaluate needs the planner, since nothing else looks for deviations")
    sizes = cast(ParticleEmpiricalGame, source.empirical_game(rules)).sizes
    check_rules(rules, thorough=False)
    with one_blas_thread():
        return _estimated_score(
            sizes, _mixtures(rules, policy, flag(deterministic, "deterministic")), seed
        )


def _mixtures(rules: CheckedParticleGame, given: object, deterministic: bool) -> list[Mixture]:
    """Return a checked copy of each population's policy."""
    policies: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if len(policies) != rules.n_populations:
        raise InputError(
            f"give a list with a policy for each of the {rules.n_populations} populations, "
            f"not {len(policies)}"
        )
    uniform = FrozenParticleGame.checked(rules, None)  # its observations try each policy out
    mixtures = []
    for i, policy in enumerate(policies):
        mixture = policy if isinstance(policy, Mixture) else pure(policy)
        strategies = [
            as_strategy(strategy, uniform, i, deterministic) for strategy in mixture.strategies
        ]
        weights = distributions(mixture.weights, "weights", {"strategy": len(strategies)})
        mixtures.append(Mixture(strategies, weights))
    return mixtures


def _estimated_score(sizes: SampleSizes, mixtures: list[Mixture], seed: int) -> Score:
    frozen = sizes.freeze(mixtures, seeds.derive(seed, 0, seeds.CROWD))
    planner_seed = seeds.derive(seed, 0, seeds.PLANNER)
    plans = judge.plan(frozen, planner_seed, judge.MOST_STATES, [])
    plans = judge.plan_thoroughly(frozen, planner_seed, judge.MOST_STATES, plans)
    estimate = estimate_regret(
        sizes.rules,
        mixtures,
        [[plan] for plan in plans],
        sizes.per_batch(judge.THOROUGH_EFFORT),
        seeds.derive(seed, 0, seeds.ESTIMATE),
    )
    regret = float(estimate.regrets.sum())
    mean_field = kept_part(frozen.scenarios)
    return Score(regret, estimate.regrets, estimate.values, mean_field, estimate.low, estimate.high)
