"""The direct solver's three uses: Nash equilibria, logit equilibria and the social optimum."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import entr, softmax

from egta.history import MAX_SEED, Row, largest_regret
from egta.reference.flow_system import FlowSystem, require_solvable
from egta.reference.interior_point import InteriorPoint
from egta.reference.linearisation import Goal
from egta.regret import Evaluation
from mfg_envs import MeanField
from mfg_envs.kinds import AnyGame, read_tabular_game
from mfg_envs.parallel import one_blas_thread
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import FrozenGame, induce, policy_of
from mfg_envs.tabular.settling import NeverSettlesError
from mfg_envs.validation import Floats, InputWarning, number, positive, warn, whole
from oracles.exact import action_values, backward_induction, one_hot

STARTS = 8
MAX_STARTS = 1000
_TOLERANCE = 1e-9
_OPTIMUM_TOLERANCE = 1e-6  # tolls come from finite differences, whose errors limit the accuracy
_FLOAT32_ADVICE = (
    "The game's rewards are float32, which rounds them by 1e-7. For an MFGLib game, call "
    "torch.set_default_dtype(torch.float64) before building its environment"
)
_MAX_STEPS = 200
_PATIENCE = 25  # steps without a new lowest residual
_EXTRA_STEPS = 3  # within the tolerance, since a mean field may be far less accurate than regret
_RARE = 1e-8  # the barrier distorts the choice probability of an entry with less occupancy


class Found(NamedTuple):
    """The best iterate, the history up to it, and why it is not good enough, if it is not."""

    history: list[Row]
    policy: Floats
    mean_field: MeanField
    tolls: Floats | None
    failure: str | None = None

    @property
    def residual(self) -> float:
        return self.history[-1]["residual"]

    @property
    def welfare(self) -> float:
        return sum(self.history[-1]["values"])


def _with_rewards(frozen: FrozenGame, rewards: Floats) -> FrozenGame:
    other = copy.copy(frozen)
    other.rewards = rewards
    return other


def _logit_response(frozen: FrozenGame, policy: Floats, temperature: float) -> Floats:
    """softmax(Q / temperature) of the soft-optimal Q-values, by soft policy iteration."""
    allowed = frozen.game.allowed
    for _ in range(50):
        entropy = entr(policy).sum(axis=-1, keepdims=True)
        soft = _with_rewards(frozen, frozen.rewards + temperature * entropy)
        q = np.array([action_values(soft, i, table) for i, table in enumerate(policy)])
        last = policy
        policy = softmax(
            (q if allowed is None else np.where(allowed, q, -np.inf)) / temperature, -1
        )
        if np.abs(policy - last).max() < 1e-10:  # convergence is quadratic
            break
    return policy


def _judge(
    point: InteriorPoint, goal: Goal, policy: Floats, evaluation: Evaluation
) -> tuple[float, Floats]:
    """Return how far `policy` is from the goal, and the players' response to its mean field."""
    frozen = evaluation.frozen
    if goal.temperature:
        response = _logit_response(frozen, policy, goal.temperature)
        return float(np.abs(response - policy).max()), response
    game = frozen.game
    residual = largest_regret(evaluation.figures())
    plans = evaluation.plans
    if goal.is_planner:
        frozen = _with_rewards(frozen, frozen.rewards - point.conditions.tolls)
        plans = [backward_induction(frozen, i) for i in range(game.n_populations)]
        best = sum(plan.value for plan in plans)
        # Tolls are right only if the iterate's values are.
        residual = max(best - frozen.crowd_values().sum(), point.infeasibility())
        residual /= max(abs(evaluation.score.values.sum()), 1)
    return residual, np.array([one_hot(plan.actions, game.n_actions) for plan in plans])


def _policy_at(point: InteriorPoint, system: FlowSystem, goal: Goal, response: Floats) -> Floats:
    """The iterate's policy, with the players' last `response` where the iterate says little."""
    occupancy = system.full(point.occupancy)
    takes_response = occupancy.sum(axis=-1, keepdims=True) <= system.empty_mass
    if goal.temperature:
        takes_response = occupancy < _RARE
    policy = np.where(takes_response, response, policy_of(occupancy, system.game.allowed))
    return policy / policy.sum(axis=-1, keepdims=True)


def _iterates(system: FlowSystem, goal: Goal, start: Floats | None) -> Iterator[Found]:
    """Score the iterate before each step, unless its policy's population never settles."""
    game = system.game
    began = time.perf_counter()
    point = InteriorPoint(system, goal, start)
    history: list[Row] = []
    response = game.uniform_policy() if start is None else start
    for _ in range(_MAX_STEPS):
        with suppress(NeverSettlesError):
            policy = _policy_at(point, system, goal, response)
            evaluation = Evaluation(game, induce(game, policy))
            row: Row = {"iteration": len(history), "utility_queries": 0, "env_steps": 0}
            row |= evaluation.figures()
            row["residual"], response = _judge(point, goal, policy, evaluation)
            row["seconds"] = time.perf_counter() - began
            history = [*history, row]
            tolls = game.tree.in_every_scenario(point.conditions.tolls) if goal.is_planner else None
            yield Found(history, policy, evaluation.mean_field, tolls)
        if not point.step():
            return


def _solve(system: FlowSystem, goal: Goal, start: Floats | None, tolerance: float) -> Found:
    """Step until the residual is within `tolerance` or stops falling. Return the best iterate."""
    with one_blas_thread(), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # about policies that are passed on the way
        iterates = _iterates(system, goal, start)
        if (best := next(iterates, None)) is None:
            raise NeverSettlesError("the population settles under no policy that the solver tried")
        for found in iterates:
            best = min(best, found, key=lambda candidate: candidate.residual)
            stale = len(found.history) - len(best.history)
            within = sum(row["residual"] <= tolerance for row in found.history)
            if (stale > 0 or within > _EXTRA_STEPS) if within else stale > _PATIENCE:
                break
    return best


def _checked(found: Found, tolerance: float, failure: str) -> Found:
    """Record the status of what was `found`, and the `failure` if it is not within `tolerance`."""
    is_solved = found.residual <= tolerance
    found.history[-1]["status"] = "converged" if is_solved else "stalled"
    return found if is_solved else found._replace(failure=failure)


def read_small_game(game: AnyGame, is_planner: bool = False) -> CheckedGame:
    """Read a game that the direct solver can take. Any other is refused."""
    name = "social_optimum" if is_planner else "reference_equilibrium"
    checked = read_tabular_game(game, name, "use solve, which estimates its regret")
    require_solvable(checked, is_planner)
    return checked


def _tolerance(game: CheckedGame, given: float | None, default: float) -> float:
    if given is not None:
        return positive(given, "tolerance")
    if game.rounding <= _TOLERANCE:
        return default
    mean_field = induce(game, game.uniform_policy())
    size_of_returns = (mean_field.occupancy * np.abs(game.rewards(mean_field))).sum()
    tolerance = max(4 * game.rounding * float(size_of_returns), _TOLERANCE) * default / _TOLERANCE
    warn(f"the direct solver stops at {tolerance:.2g}, not {default:g}. {_FLOAT32_ADVICE}")
    return tolerance


def find_equilibrium(
    game: CheckedGame, start: Floats | None, tolerance: float | None, temperature: float
) -> Found:
    """A Nash equilibrium, or with a `temperature` a logit one, from the policy `start`.

    That is (N, T, X, A), or None for the uniform policy. `reference_equilibrium` has the options.
    """
    goal = Goal(temperature=number(temperature, "temperature", 0))
    tolerance = _tolerance(game, tolerance, _TOLERANCE)
    found = _solve(FlowSystem(game), goal, start, tolerance)
    what = f"regret {found.residual:.3g}"
    if temperature:
        regret = found.history[-1]["regret"]
        what = f"an error of {found.residual:.3g} in a choice probability (regret {regret:.3g})"
    advice = (
        "It can fail if a game is not monotone or not smooth. Try a higher temperature, or give it "
        "the result of solve as start"
    )
    if game.rounding > _TOLERANCE:
        advice = _FLOAT32_ADVICE
    elif not temperature and found.residual < 1e-12 * abs(found.welfare):
        advice = "For values so large, that is rounding error. Raise the tolerance"
    failure = f"reference_equilibrium got no lower than {what}, above the tolerance {tolerance:g}"
    return _checked(found, tolerance, f"{failure}. {advice}")


def _random_policy(game: CheckedGame, rng: np.random.Generator) -> Floats:
    """Its leanings are partly shared by all times and states, so that they move the mean field."""
    populations, _, n_states, n_actions = shape = game.policy_shape
    shapes = (populations, 1, 1, n_actions), (populations, 1, n_states, n_actions), shape
    weights = game.uniform_policy() * np.exp(1.5 * sum(map(rng.standard_normal, shapes)))
    return weights / weights.sum(axis=-1, keepdims=True)


def find_optimum(
    game: CheckedGame, start: Floats | None, tolerance: float | None, starts: int, seed: int
) -> Found:
    """The best of the local optima that `start` and some random policies lead to."""
    tolerance = _tolerance(game, tolerance, _OPTIMUM_TOLERANCE)
    rng = np.random.default_rng(whole(seed, "seed", 0, MAX_SEED))
    starts = whole(starts, "starts", 1, MAX_STARTS)
    system = FlowSystem(game)
    goal = Goal(is_planner=True)
    found = [_solve(system, goal, start, tolerance)]
    for _ in range(starts - 1):
        with suppress(NeverSettlesError):
            found.append(_solve(system, goal, _random_policy(game, rng), tolerance))
    solved = [result for result in found if result.residual <= tolerance]
    best = max(solved or found, key=lambda result: result.welfare)
    welfares = [result.welfare for result in found]
    if solved and np.ptp(welfares) > 100 * tolerance * max(abs(best.welfare), 1):
        warn(
            f"the starts led to welfares from {min(welfares):.6g} to {max(welfares):.6g}, so this "
            f"optimum, with {best.welfare:.6g}, may be only a local one. More starts may do better"
        )
    return _checked(
        best,
        tolerance,
        f"social_optimum got no lower than regret {best.residual:.3g} in the game with tolls, "
        f"above the tolerance {tolerance:g}. "
        "It needs a smooth game and, if that is stationary, a stable optimum. Try more starts",
    )
