"""Scoring a policy from anywhere."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

from numpy.typing import ArrayLike

from egta import seeds
from egta.kinds import kind_for
from egta.kinds.simulated import SimulatedKind
from egta.methods.components import built
from egta.scoring.exact import Evaluation, Score
from egta.simulators import Simulator, make_simulator
from egta.threads import one_blas_thread
from mfg_envs.games.kinds import AnyGame, check_rules, rules_of
from mfg_envs.inputs.checks import InputError, distributions, flag, whole
from mfg_envs.particles.strategy import Mixture, Policy, pure
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.frozen import checked_policy
from mfg_envs.tabular.rules import CheckedGame
from oracles.policies import SimulatedGame, as_strategy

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
        return cast(type[SimulatedKind], kind_for(game)).evaluate(empirical, mixtures_in, seed)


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
