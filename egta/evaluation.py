"""Scoring a policy from anywhere."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from egta import seeds
from egta.empirical.env_games import EnvEmpiricalGame
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.simulators import Simulator, make_simulator
from egta.methods.components import built
from egta.scoring import judge
from egta.scoring.env_estimate import FRESH_FACTOR, fresh_estimate, judge_steps, learned_deviations
from egta.scoring.estimate import estimate_regret
from egta.scoring.exact import Evaluation, Score
from egta.scoring.sample_sizes import kept_part
from egta.status import weak_judge_advice
from egta.threads import one_blas_thread
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.games.kinds import AnyGame, check_rules, rules_of
from mfg_envs.inputs.checks import InputError, distributions, flag, warn, whole
from mfg_envs.particles.frozen import FrozenParticleGame, uniform_play
from mfg_envs.particles.strategy import Mixture, Policy, pure
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.frozen import checked_policy
from mfg_envs.tabular.rules import CheckedGame
from oracles.policies import SimulatedGame, as_strategy

ParticlePolicy = Policy | Mixture
_EFFORT = 4  # the players in each batch of an estimate, as a multiple of those of a strategy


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
    policy, as it does at the end of a run, and in an `EnvGame` PPO does. Regret is then an
    estimated lower bound.

    Args:
        policy: In a tabular game, probabilities (N, T, X, A). Otherwise an
            `oracles.Policy` such as an SB3 model, or a `Mixture`; or a list with one for each
            population, such as a result's `policy`.
        deterministic: Except for a table, what the policy's `predict` is called with. By default
            an SB3 model keeps its exploration noise.
        seed: The seed of the estimate. The default is 0.
        simulator: `make_simulator("sampled", ...)` sets the estimate's sample sizes. In an
            `EnvGame` it also sets PPO's steps, which are 12 times `players` times the horizon.
    """
    rules = rules_of(game)
    if isinstance(rules, CheckedGame):
        if deterministic or seed is not None or simulator is not None:
            raise InputError("a table is scored exactly, without deterministic, seed or simulator")
        return Evaluation(rules, induce(rules, checked_policy(rules, policy))).score
    seed = whole(0 if seed is None else seed, "seed", 0, seeds.MAX_SEED)
    source = built(simulator or "sampled", make_simulator, Simulator, "simulator")
    if source.planner is False:
        raise InputError(
            "evaluate needs the planner or judge, since nothing else looks for deviations"
        )
    empirical = source.empirical_game(rules)
    check_rules(rules, False, empirical.players)
    mixtures_in = partial(_mixtures, policy, flag(deterministic, "deterministic"))
    with one_blas_thread():
        return _ESTIMATES[rules.kind](empirical, mixtures_in, seed)


def _mixtures(given: object, deterministic: bool, frozen: SimulatedGame) -> list[Mixture]:
    """Return a checked copy of each population's policy, which is tried out in `frozen`."""
    rules = frozen.rules
    policies: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if len(policies) != rules.n_populations:
        raise InputError(
            f"give a list with a policy for each of the {rules.n_populations} populations, "
            f"not {len(policies)}"
        )
    mixtures = []
    for i, policy in enumerate(policies):
        mixture = policy if isinstance(policy, Mixture) else pure(policy)
        strategies = [
            as_strategy(strategy, frozen, i, deterministic) for strategy in mixture.strategies
        ]
        weights = distributions(mixture.weights, "weights", {"strategy": len(strategies)})
        mixtures.append(Mixture(strategies, weights))
    return mixtures


def _judged_by_planner(
    empirical: ParticleEmpiricalGame,
    mixtures_in: Callable[[SimulatedGame], list[Mixture]],
    seed: int,
) -> Score:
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
        sizes.per_batch(_EFFORT),
        seeds.derive(seed, 0, seeds.ESTIMATE),
    )
    return estimate.score(kept_part(frozen.scenarios))


def _judged_by_learner(
    empirical: EnvEmpiricalGame, mixtures_in: Callable[[SimulatedGame], list[Mixture]], seed: int
) -> Score:
    rules = empirical.rules
    players = empirical.players
    mixtures = mixtures_in(FrozenEnvGame(rules, None))
    # As in a run whose oracle takes the steps of four rollouts, which is about the default.
    steps = judge_steps(FRESH_FACTOR * players * rules.horizon, players, rules.horizon)
    frozen, plans = learned_deviations(
        rules, mixtures, players, steps, seeds.derive(seed, 0, seeds.PLANNER)
    )
    deviations = [[plan] for plan in plans]
    estimate = fresh_estimate(
        rules, mixtures, deviations, players, seeds.derive(seed, 0, seeds.ESTIMATE)
    )
    if advice := weak_judge_advice(estimate.figures() | {"judge_steps": steps}):
        warn(advice)
    return estimate.score(frozen.mean_field)


_ESTIMATES: dict[str, Callable[..., Score]] = {
    "particle": _judged_by_planner,
    "common-noise": _judged_by_planner,
    "env": _judged_by_learner,
}
