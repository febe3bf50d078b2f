"""Tabular games, where dynamic programming scores everything exactly.

Beside a greedy best response, soft strategies join the set. Each is one step of mirror descent from
the population's current policy, with the oracle's preferences in the place of Q-values.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from egta.empirical.base import EmpiricalGame, Table, compact
from egta.empirical.linear import LinearEmpiricalGame
from egta.empirical.stationary import StationaryEmpiricalGame
from egta.empirical.tabular import CoupledEmpiricalGame, SampledEmpiricalGame, TabularEmpiricalGame
from egta.history import Record, Row, Stream, derive_seed
from egta.kinds.base import ColumnLimits, Kind, Replies
from egta.kinds.tabular_profile import TabularProfile
from egta.regret import Evaluation
from mfg_envs import MeanField
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import policy_behind
from mfg_envs.tabular.game import Mask
from mfg_envs.validation import Floats, InputError, floats, is_infinite, warn
from oracles.base import Reply, Request
from oracles.exact import as_table

# For preferences of standard deviation 1. Both steps join, and the meta-solver chooses.
STEP_SIZES = (0.5, 2.0)
MAX_TABLES = 8
_LARGE = 2**18  # entries, above which a soft strategy is kept in float32


class TabularKind(Kind):
    """Mean fields and regret are exact, unless the simulator samples the oracle's mean field."""

    empirical: TabularEmpiricalGame

    has_exact_regret = True
    profile = TabularProfile
    default_oracle = "exact"
    default_simulator = "exact"
    inertia = 0.35
    least_steps = 0
    useful_weight = 0.08
    adaptive_iterations = 36
    unused = ("simulator.planner",)

    def __post_init__(self) -> None:
        if self.planner:
            warn("simulator.planner has no effect in a tabular game, whose regret is exact")

    @staticmethod
    def sampling(game: Any) -> dict[str, int]:
        is_stationary = is_infinite(getattr(game, "horizon", None))
        return {} if is_stationary else {"players": 10_000, "planner": False}

    @staticmethod
    def empirical_game(
        game: CheckedGame,
        sizes: dict[str, int] | None,
        seed: int,
        column_limits: ColumnLimits | None,
    ) -> EmpiricalGame:
        if game.is_stationary and sizes is not None:
            raise InputError(
                "sampled payoffs come from whole episodes, and a stationary game has none: "
                "use the simulator exact"
            )
        if game.is_stationary:
            return StationaryEmpiricalGame(game, *column_limits or ())
        exact: TabularEmpiricalGame
        if game.fixed_kernels is None:
            exact = CoupledEmpiricalGame(game)
        else:
            exact = LinearEmpiricalGame(
                game, *column_limits if column_limits and sizes is None else ()
            )
        return exact if sizes is None else SampledEmpiricalGame(exact, sizes["players"])

    def uniform(self) -> list[Table]:
        game = self.empirical.game
        return [compact(policy, game.n_actions) for policy in game.uniform_policy()]

    def freeze(self, mixture: Floats, iteration: int) -> Evaluation:
        self.empirical.begin_iteration(derive_seed(self.seed, iteration, Stream.SIMULATOR))
        return self.empirical.target(mixture)

    @staticmethod
    def strategies_of(frozen: Evaluation, request: Request, reply: Reply) -> list[Table]:
        game = frozen.frozen
        checked = game.game
        population = request.population
        allowed = checked.mask(population)
        # The exact oracle returns the very array that scoring has computed, which needs no checks.
        tables: list[Table] = [frozen.plans[population].actions]
        if reply.policy is not tables[0]:
            tables = [as_table(reply.policy, game, population)]
        if not request.wants_preferences:
            return [compact(tables[0], checked.n_actions)]
        tables += [as_table(policy, game, population) for policy in reply.strategies]
        strategies = [compact(table, checked.n_actions) for table in tables]
        states = frozen.mean_field.states[population, : checked.horizon]
        for table in checked_preferences(reply.preferences, checked.policy_shape[1:], allowed):
            strategies += soft_strategies(game.policy[population], states, table, allowed)
        return strategies

    @staticmethod
    def captures(frozen: Evaluation, replies: Replies) -> Row:
        captures = [frozen.capture(best, i) for i, (best, *_) in enumerate(replies)]
        known = [capture for capture in captures if capture is not None]
        return {"capture": sum(known) / len(known) if known else None, "captures": captures}

    def score(self, mixture: Floats, frozen: None, replies: Replies, record: Record) -> Evaluation:
        return self.empirical.evaluate(mixture)

    def policy(self, shares: Sequence[ArrayLike], mean_field: MeanField) -> Floats:
        return policy_behind(mean_field, self.empirical.game.allowed)


def checked_preferences(
    given: object, shape: tuple[int, ...], allowed: Mask | None
) -> list[Floats]:
    """A `Reply`'s preferences as a list of tables (T, X, A)."""
    if given is None:
        return []
    tables = floats(given, "its preferences")
    tables = tables[None] if tables.shape == shape else tables
    if tables.shape[1:] != shape or len(tables) > MAX_TABLES:
        raise InputError(
            f"its preferences have shape {tables.shape}; expected {shape}, "
            f"or up to {MAX_TABLES} of those"
        )
    tables = tables if allowed is None else np.where(allowed, tables, 0)
    if not np.isfinite(tables).all():
        raise InputError("its preferences have a NaN or infinity")
    return list(tables)


def soft_strategies(
    policy: Floats, states: Floats, preferences: Floats, allowed: Mask | None
) -> Iterator[Table]:
    """softmax(log policy + step size * advantages), for each step size.

    The advantages are the preferences less their mean in each state, scaled to standard deviation 1
    under the distributions `states` (T, X). There is none if no action is preferred to another.
    """
    # With the action axis first, sums and maxima run along whole rows of memory.
    policy = np.ascontiguousarray(policy.swapaxes(1, 2))
    usable = np.ones((1, policy.shape[1], 1)) if allowed is None else allowed.swapaxes(1, 2)
    counts = usable.sum(axis=1, keepdims=True)
    advantages = np.ascontiguousarray(preferences.swapaxes(1, 2)) * usable
    advantages /= np.abs(advantages).max() or 1
    advantages = (advantages - advantages.sum(axis=1, keepdims=True) / counts) * usable
    std = np.sqrt((states[:, None] * advantages**2 / counts).sum() / len(states))
    if std < 1e-14:
        return
    # Measured from the best action that is played at all, so that one probability stays positive.
    advantages = np.where(policy > 0, advantages / std, -np.inf)
    advantages -= advantages.max(axis=1, keepdims=True)
    for step_size in STEP_SIZES:
        soft = policy * np.exp(step_size * advantages)
        soft /= soft.sum(axis=1, keepdims=True)
        dtype = np.float32 if soft.size > _LARGE else np.float64
        yield np.ascontiguousarray(soft.swapaxes(1, 2), dtype)
