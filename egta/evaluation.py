"""Scoring a policy from anywhere, and cloning a solution into one Stable-Baselines3 model."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from gymnasium.spaces import flatdim
from numpy.typing import ArrayLike

from egta.components import Simulator, built, make_simulator
from egta.kinds import kind_for
from egta.kinds.simulated import SimulatedKind
from egta.regret import Evaluation, Score
from egta.result import Result
from egta.runs.folder import Run, as_result
from mfg_envs import EnvGame
from mfg_envs.core.policy import UNIFORM, Mixture, Policy, pure
from mfg_envs.core.spaces import joined, take
from mfg_envs.envs import BatchedEnv
from mfg_envs.kinds import AnyGame, read_game, run_checks
from mfg_envs.parallel import one_blas_thread
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import checked_policy, induce
from mfg_envs.tabular.task import TabularTask
from mfg_envs.validation import InputError, RunSeed, distributions, validate, whole
from oracles.base import Request
from oracles.exact import tabulate
from oracles.policies import SimulatedGame, as_strategy

if TYPE_CHECKING:
    from stable_baselines3 import PPO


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

    In a tabular game the score is exact. Otherwise the judges of a run's last row search for a
    better policy, and regret is an estimated lower bound.

    Args:
        policy: In a tabular game, probabilities (N, T, X, A). Otherwise an
            `oracles.Policy` such as an SB3 model, or a `Mixture`; or a list with one for each
            population, such as a result's `policy`.
        deterministic: Except for a table, what the policy's `predict` is called with. By default
            an SB3 model keeps its exploration noise.
        seed: The seed of the estimate. The default is 0.
        simulator: `make_simulator("sampled", ...)` sets the estimate's sample sizes. In an
            `EnvGame` it also sets the judges' steps, which follow `players` times the horizon.
    """
    checked = read_game(game)
    if isinstance(checked, CheckedGame):
        if deterministic or seed is not None or simulator is not None:
            raise InputError("a table is scored exactly, without deterministic, seed or simulator")
        return Evaluation(checked, induce(checked, checked_policy(checked, policy))).score
    seed = validate(0 if seed is None else seed, RunSeed, "seed")
    source = built(simulator or "sampled", make_simulator, Simulator, "simulator")
    if source.planner is False:
        raise InputError(
            "evaluate needs the planner or judge, since nothing else looks for deviations"
        )
    empirical = source.empirical_game(checked)
    run_checks(checked, False, empirical.players)
    mixtures_in = partial(_mixtures, policy, validate(deterministic, bool, "deterministic"))
    with one_blas_thread():
        return cast(type[SimulatedKind], kind_for(game)).evaluate(empirical, mixtures_in, seed)


def _mixtures(given: object, deterministic: bool, frozen: SimulatedGame) -> list[Mixture]:
    """Return a checked copy of each population's policy, which is tried out in `frozen`."""
    game = frozen.game
    policies: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if len(policies) != game.n_populations:
        raise InputError(
            f"give a list with a policy for each of the {game.n_populations} populations, "
            f"not {len(policies)}"
        )
    mixtures = []
    for i, policy in enumerate(policies):
        mixture = policy if isinstance(policy, Mixture) else pure(policy)
        strategies = [as_strategy(each, frozen, i, deterministic) for each in mixture.strategies]
        weights = distributions(mixture.weights, "weights", {"strategy": len(strategies)})
        mixtures.append(Mixture(strategies, weights))
    return mixtures


_STEPS = 200_000  # of the solution, which are cloned in a game that has no tables
_MOST_NUMBERS = 2**27  # in their observations
_TOLERATED_SHARE = 0.05  # of the uniform policy's regret, which cloning may add
_ROUNDING = 1e-5  # of a return, under a float32 network


class DistillationError(InputError):
    """The distilled model is far worse than the solution. It is the attribute `model`."""

    model: PPO | None = None


def _every_state(result: Result, envs: BatchedEnv) -> tuple[Any, ...]:
    """Return the observations of the states that have players, the policy there, and its share."""
    task = cast(TabularTask, envs.task)
    policy = result.policy[task.population]
    shares = result.mean_field.states[task.population, : len(policy)]
    seen = [task.observe(t, np.flatnonzero(row)) for t, row in enumerate(shares) if row.any()]
    return np.concatenate(seen), policy[shares > 0], shares[shares > 0]


def _played_steps(result: Result, envs: BatchedEnv, seed: int) -> tuple[Any, ...]:
    """Return the observations and actions of episodes against the solution's own mean field."""
    agent = result.agent(envs.task.population, seed=seed)
    size = flatdim(envs.single_observation_space)
    seen = []
    taken: list[np.ndarray] = []
    observations, _ = envs.reset(seed=seed)
    while sum(map(len, taken)) < min(_STEPS, _MOST_NUMBERS // size):
        state = None
        is_playing = np.ones(envs.num_envs, dtype=bool)
        while is_playing.any():
            actions, state = agent.predict(observations, state)
            seen.append(take(observations, is_playing))
            taken.append(actions[is_playing])
            observations, _, has_ended, _, _ = envs.step(actions)
            is_playing &= ~has_ended
        observations, _ = envs.reset()
    return joined(seen), np.concatenate(taken)


def distill(
    run: Run, population: int = 0, *, seed: int = 0, simulator: Simulator | None = None
) -> PPO:
    """Clone one population's solution into a single SB3 model, and measure the model's regret.

    The model acts in the env `mfg_envs/Game-v0` that is made with the result's `mean_field`, and
    takes no forbidden action. It has stock SB3 classes only, so after `model.save(path)`,
    `PPO.load(path)` needs only Stable-Baselines3. With discrete actions it is stochastic, so call
    `predict` without `deterministic`. It has no memory, and no trained critic.

    A master policy needs no cloning. The model is then its network, which serves every population,
    and takes the observation "population".

    Args:
        run: A `Result` or a run folder. For a custom game, give `load_run(folder, trust=True)`.
        seed: The seed of the cloning, and of any estimate.
        simulator: Where regret is estimated, it sets the sample sizes, as in `evaluate`.

    Returns:
        A `PPO` model. Its attribute `regret` is that of the solution with the model in the
        population's place. It is exact in a tabular game, and otherwise an estimate.

    Raises:
        DistillationError: If that regret is over twice the solution's, and exceeds it by more than
            5% of the uniform policy's regret. In an `EnvGame`, the values must also have changed.
            The error carries the model.
    """
    from oracles.deep.imitation import Demonstrations, cloned_model, model_of  # which load torch
    from oracles.deep.policy import probabilities

    result = as_result(run)
    population = whole(population, "population", 0, len(result.policy) - 1)
    seed = whole(seed, "seed", 0, 2**31)
    checked = result._checked_game()
    game = checked.definition
    has_tables = kind_for(game).has_exact_regret
    if has_tables and simulator is not None:
        raise InputError("a tabular game is scored exactly, so distill takes no simulator")
    if getattr(simulator, "planner", None) is False:
        raise InputError("distill needs the planner to score the model: leave out planner=False")

    request = Request(game, result.mean_field, population)
    if network := result._run_data.profile.network:
        model = model_of(network, request.make_envs(1, observation="population"), seed)
        vars(model)["regret"] = result.regret
        return model
    policies = list(result.policy)
    with one_blas_thread(), closing(request.make_envs(1 if has_tables else 500)) as envs:
        shown = _every_state(result, envs) if has_tables else _played_steps(result, envs, seed)
        model = cloned_model(request.make_envs(1), Demonstrations(*shown), seed)
        policies[population] = model
        if has_tables:
            task = cast(TabularTask, envs.task)
            policies[population] = tabulate(partial(probabilities, model.policy), task)
    scored = partial(evaluate, game, seed=None if has_tables else seed, simulator=simulator)
    score = scored(policies)
    vars(model)["regret"] = score.regret

    surely = score.regret if score.regret_low is None else score.regret_low
    if surely <= 2 * result.regret + _ROUNDING * np.abs(score.values).sum():
        return model
    # The run's own rows may rest on another estimate, or begin at a warm start.
    solved = scored(result.policy)
    solution = max(result.regret, solved.regret)
    uniform = [UNIFORM] * len(policies)
    first = scored(checked.uniform_policy() if isinstance(checked, CheckedGame) else uniform).regret
    if surely - solution <= max(solution, _TOLERATED_SHARE * first):
        return model
    # An EnvGame's judge may find in one search what it misses in another, so the values count too.
    change = np.abs(score.values - solved.values).sum()
    if isinstance(game, EnvGame) and change <= _TOLERATED_SHARE * max(first, surely):
        return model
    error = DistillationError(
        f"the distilled model has a regret of {score.regret:.3g}, against {solution:.3g} for the "
        f"solution and {first:.3g} for the uniform policy. One network fails if the solution needs "
        "memory, or spreads players over distant continuous actions. Play the solution with "
        "result.agent(), or take this error's attribute `model`"
    )
    error.model = model
    raise error
