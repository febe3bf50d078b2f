"""The direct solver, for Nash equilibria, logit equilibria and the social optimum.

It is a primal-dual interior-point method on the occupancy measure d.

With values V, advantages A(d, V) and slacks s = -A, an equilibrium satisfies the flow constraints,
d >= 0, s >= 0 and d * s = 0. Each step is a predictor-corrector step (Mehrotra, 1992) on the Newton
equations of these conditions, so the game need not have a potential function.
"""

import copy
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Interval
from scipy.special import entr, softmax

from egta.history import Row, largest_regret
from egta.reference.flow_system import FlowSystem, Goal, Linearisation, local_times
from egta.regret import Evaluation
from mfg_envs import InputError, MeanField, validation
from mfg_envs.kinds import AnyGame, read_tabular_game
from mfg_envs.parallel import one_blas_thread
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import FrozenGame, induce, policy_of
from mfg_envs.tabular.settling import NeverSettlesError
from mfg_envs.validation import Floats, InputWarning, NonNegative, validated, warn
from oracles.exact import action_values, backward_induction, one_hot

STARTS = 8
MAX_STARTS = 1000
Tolerance = validation.Positive | None
Starts = Annotated[int, Interval(ge=1, le=MAX_STARTS)]
# The limit on the sparse factors' estimated number of entries, their fill-in.
MAX_FILL = 300_000_000
MAX_DENSE_BLOCK = 3000
MAX_PLANNER_BLOCK = 600  # the social optimum needs second differences

_TOLERANCE = 1e-9
_OPTIMUM_TOLERANCE = 1e-6  # tolls come from finite differences, whose errors limit the accuracy
_FLOAT32_ADVICE = (
    "The game's rewards are float32, which rounds them by 1e-7. For an MFGLib game, call "
    "torch.set_default_dtype(torch.float64) before building its environment"
)
_FRACTION_TO_BOUNDARY = 0.99
_SHORT_STEP = 0.1
_LEAST_START = 1e-6  # the share of the uniform policy in a given start
_MAX_STEPS = 200
_PATIENCE = 25  # steps without a new lowest residual
_EXTRA_STEPS = 3  # within the tolerance, since a mean field may be far less accurate than regret
_RARE = 1e-8  # the barrier distorts the choice probability of an entry with less occupancy


class InteriorPoint:
    """The iterate: the occupancy d, the values V and the slacks s.

    It begins at the policy `start`, or else at the uniform policy with large slacks.
    """

    def __init__(self, system: FlowSystem, goal: Goal, start: Floats | None) -> None:
        self._system = system
        self._goal = goal
        policy = system.game.uniform_policy()
        if start is not None:
            policy = (1 - _LEAST_START) * start + _LEAST_START * policy
        occupancy = induce(system.game, policy).occupancy
        self.occupancy: Floats = occupancy.ravel()[system.kept].clip(1e-200)
        self._values = np.zeros(len(system.supply))
        self._slack = np.full(len(self.occupancy), np.ptp(self.conditions.advantages) or 1e-3)
        if start is not None:
            self._fit_to_start()

    def _fit_to_start(self) -> None:
        """Take the policy's own values, and slacks that are only as large as its losses."""
        system = self._system
        policy = self.occupancy / system.state_mass(self.occupancy)
        self._values = self.conditions.policy_values(policy)
        del self.conditions
        advantages = self.conditions.advantages
        best = np.maximum.reduceat(advantages, system.by_state.indptr[:-1])
        losses = system.by_state.T @ best - advantages
        least = 1e-12 * min(np.abs(self._values).max() or 1, 1)
        gap = max(self.occupancy @ losses / self.occupancy.sum(), least)
        self._slack = losses + gap

    @cached_property
    def conditions(self) -> Linearisation:
        """The residuals and the derivatives at the iterate."""
        return Linearisation(self._system, self._goal, self.occupancy, self._values)

    def infeasibility(self) -> float:
        """How far the iterate is from satisfying the equations, summed over its players."""
        errors = np.abs(self.conditions.advantages + self._slack)
        return float(self.occupancy @ errors + np.abs(self.conditions.flow_residual).sum())

    def step(self) -> bool:
        """Take one step, which keeps d and s positive. Return whether that was possible."""
        d = self.occupancy
        s = self._slack
        mass = self._system.state_mass(d)
        # A proximal term grows until the step is of some use, as in Levenberg-Marquardt.
        # A planner's step must also have the curvature of a maximum (Chiang and Zavala, 2016).
        for damping in (0, *(d @ s / d.sum() * 5.0 ** np.arange(20))):
            try:
                dd, dv, ds, curvature = self._direction(mass, damping)
            except (RuntimeError, np.linalg.LinAlgError):  # a singular system
                return False
            length = min(
                _FRACTION_TO_BOUNDARY * min(_max_step(d, dd), _max_step(s, ds)),
                0.9 * _max_step(mass, self._system.state_mass(dd)),  # -log(mass) is steep near 0
                1,
            )
            if length >= _SHORT_STEP and (curvature >= 0 or not self._goal.is_planner):
                break
        self.occupancy = d + length * dd
        self._values = self._values + length * dv
        self._slack = s + length * ds
        del self.conditions
        return bool(np.isfinite(self.occupancy).all())

    def _direction(self, mass: Floats, damping: float) -> tuple[Floats, Floats, Floats, float]:
        """The predictor-corrector changes in d, V and s, and the curvature along the first."""
        d = self.occupancy
        s = self._slack
        dual_residual = self.conditions.advantages + s
        solve, hessian = self.conditions.factorise((s + damping) / d)

        def newton_direction(complementarity: Floats) -> tuple[Floats, Floats, Floats]:
            """The changes in d, V and s that change d * s by `complementarity`, to first order."""
            dd, dv = solve(dual_residual + complementarity / d, self.conditions.flow_residual)
            return dd, dv, (complementarity - s * dd) / d

        # The predictor aims at d * s = 0. How far it gets sets the centring parameter.
        dd, _, ds = newton_direction(-d * s)
        length = min(_max_step(d, dd), _max_step(s, ds), 1)
        least = 0.5 if damping else 0.02  # the gap must not close far ahead of a damped iterate
        centring = max(((d + length * dd) @ (s + length * ds) / (d @ s)) ** 3, least)

        # The corrector aims at a weighted central path, where d * s is proportional to the state's
        # mass. So a state that is barely reached is solved as accurately as any other.
        gap = d @ s / mass.sum()
        dd, dv, ds = newton_direction(centring * gap * mass - d * s - length**2 * dd * ds)
        return dd, dv, ds, float(dd @ (hessian @ dd))


def _max_step(vector: Floats, change: Floats) -> float:
    """The ratio test: how far `vector` can move along `change` before an entry is zero."""
    fastest_decrease = float((-change / vector).max())
    return 1 / fastest_decrease if fastest_decrease > 0 else np.inf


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
        if allowed is not None:
            q = np.where(allowed, q, -np.inf)
        last = policy
        policy = softmax(q / temperature, axis=-1)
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
    residual = largest_regret(evaluation.row)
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
            row |= evaluation.row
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


def read_small_game(definition: AnyGame, is_planner: bool = False) -> CheckedGame:
    """Read a tabular game, and refuse it if its derivatives or factors would be too large."""
    name = "social_optimum" if is_planner else "reference_equilibrium"
    most = MAX_PLANNER_BLOCK if is_planner else MAX_DENSE_BLOCK
    game = read_tabular_game(definition, name, "use solve, which estimates its regret")
    populations, horizon, n_states, n_actions = game.policy_shape
    local = local_times(game)
    block = populations * n_states * n_actions
    if local < horizon and block > most:
        raise InputError(
            f"{name} takes a custom game of up to {most:,} "
            f"populations x states x actions; this one has {block:,}"
        )
    # The fill-in is about the number of unknowns times the size of a cut through time and space.
    cut = min(n_states, 4 * horizon * game.grid.height) if game.grid else n_states
    fill = populations**2 * local * n_states * (cut + n_actions**2)
    fill += 4 * (horizon - local) * block**2
    if fill > MAX_FILL:
        raise InputError(
            f"this game is too large for {name}: it would factorise about {fill:,} "
            f"numbers, and the limit is {MAX_FILL:,}"
        )
    return game


def _default_tolerance(game: CheckedGame, goal: Goal, start: Floats | None) -> float:
    """It shrinks with returns below 1, and is never less than their rounding errors allow."""
    mean_field = induce(game, game.uniform_policy() if start is None else start)
    score = Evaluation(game, mean_field).score
    running = (mean_field.occupancy * np.abs(game.rewards(mean_field))).sum()
    size = float(max(running, np.abs(score.values).sum(), score.regret)) or 1.0
    rounding = max(4 * game.rounding, 1e-14)
    if goal.is_planner:  # whose residual is already relative to any welfare above 1
        tolerance = max(_OPTIMUM_TOLERANCE, rounding ** (2 / 3)) * min(size, 1)
    elif goal.temperature:  # whose residual is a probability
        tolerance = max(_TOLERANCE, min(rounding * size / goal.temperature, 1e-3))
    else:
        tolerance = max(_TOLERANCE * min(size, 1), rounding * size)
    if game.rounding > _TOLERANCE:
        warn(f"the direct solver stops at {tolerance:.2g}. {_FLOAT32_ADVICE}")
    return tolerance


@validated
def find_equilibrium(
    game: CheckedGame, start: Floats | None, tolerance: Tolerance, temperature: NonNegative
) -> Found:
    """A Nash equilibrium, or with a `temperature` a logit one, from the policy `start`.

    That is (N, T, X, A), or None for the uniform policy. `reference_equilibrium` has the options.
    """
    goal = Goal(temperature)
    tolerance = tolerance or _default_tolerance(game, goal, start)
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


@validated
def find_optimum(
    game: CheckedGame,
    start: Floats | None,
    tolerance: Tolerance,
    starts: Starts,
    seed: validation.RunSeed,
) -> Found:
    """The best of the local optima that `start` and some random policies lead to."""
    rng = np.random.default_rng(seed)
    system = FlowSystem(game)
    goal = Goal(is_planner=True)
    tolerance = tolerance or _default_tolerance(game, goal, start)
    found = [_solve(system, goal, start, tolerance)]
    for _ in range(starts - 1):
        with suppress(NeverSettlesError):
            found.append(_solve(system, goal, _random_policy(game, rng), tolerance))
    welfares = [result.welfare for result in found]
    # Welfares that are within the margin count as equal, and then a converged start is the best.
    margin = tolerance * max(abs(max(welfares)), 1)
    best = max(found, key=lambda result: result.welfare + margin * (result.residual <= tolerance))
    if best.residual <= tolerance and np.ptp(welfares) > 100 * margin:
        warn(
            f"the starts led to welfares from {min(welfares):.6g} to {max(welfares):.6g}, so this "
            f"optimum, with {best.welfare:.6g}, may be only a local one. More starts may do better"
        )
    failure = (
        f"social_optimum got no lower than regret {best.residual:.3g} in the game with tolls, "
        f"above the tolerance {tolerance:g}. "
        "It needs a smooth game and, if that is stationary, a stable optimum. Try more starts"
    )
    return _checked(best, tolerance, failure)
