"""Tabular games, where dynamic programming scores everything exactly.

Beside a greedy best response, soft strategies join the set. Each is one step of mirror descent from
the population's current policy, with the oracle's preferences in the place of Q-values.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from egta.empirical.base import EmpiricalGame, Table, compact, expand
from egta.empirical.linear import LinearEmpiricalGame
from egta.empirical.stationary import StationaryEmpiricalGame
from egta.empirical.tabular import CoupledEmpiricalGame, SampledEmpiricalGame, TabularEmpiricalGame
from egta.history import Row, Stream, derive_seed, has_start
from egta.kinds import base
from egta.kinds.agents import Agent, TabularAgent
from egta.kinds.base import Kind, Mixtures, Profile, Replies, Scenario, changed
from egta.kinds.samples import Sample, tabular_sample
from egta.regret import Evaluation
from mfg_envs import InputError, MeanField, Rollout
from mfg_envs.core.engine import record_episodes
from mfg_envs.core.layout import Layout
from mfg_envs.core.policy import Network
from mfg_envs.kinds import AnyGame
from mfg_envs.tabular.checked import CheckedGame, ScenarioTree
from mfg_envs.tabular.frozen import checked_policy, freeze, induce, policy_behind, require_allowed
from mfg_envs.tabular.game import mean_field_under, uniform_over
from mfg_envs.tabular.kernel import dense
from mfg_envs.tabular.players import TabularPlayers, TabularSummary
from mfg_envs.tabular.stationary import CHATTER, StationaryMeanField
from mfg_envs.validation import Floats, Mask, floats, is_infinite, warn
from oracles.base import Reply, Request, entries_under
from oracles.exact import action_values, as_table

_SMALL_NETWORK = 8  # the most states and time steps of a game whose flows are kept
_OPTIONAL = ("flows", "tolls", "held_out_policy", "held_out_states")  # arrays of a profile
_STARTING_STRATEGIES = 12  # the heaviest of an earlier run, which join its policy in a new one


@dataclass(frozen=True, eq=False)
class TabularProfile(Profile[CheckedGame]):
    """The policy is a table (N, T, X, A), and the mean field a `MeanField`.

    Attributes:
        tree: That of any common noise.
        held_out_policy, held_out_states: (K, N, ...), a master policy's from a few held-out starts.
    """

    tree: ScenarioTree | None = None
    held_out_policy: Any = None
    held_out_states: Any = None

    @classmethod
    def of(cls, game: CheckedGame, policy: Floats, mean_field: MeanField, **more: Any) -> Self:
        tree = game.tree if game.tree.arrays() else None
        policy = game.tree.in_every_scenario(policy)
        kept = copy.copy(mean_field)  # which computes a deferred occupancy
        flows = None if game.is_stationary else _flows(game, kept)
        return super().of(game, policy, kept, tree=tree, flows=flows, **more)

    def arrays(self) -> base.Arrays:
        tree = self.tree.arrays() if self.tree else {}
        optional = {name: getattr(self, name) for name in _OPTIONAL}
        if self.is_stationary:
            optional |= {"stationary": np.array(True), "chatter": self.mean_field.chatter}
        if self.network:
            optional |= {f"network/{name}": array for name, array in self.network.arrays().items()}
        present = {name: array for name, array in optional.items() if array is not None}
        return {"policy": self.policy, "mean_field": self.mean_field.states, **present, **tree}

    @classmethod
    def from_arrays(cls, arrays: base.Arrays, read_mixtures: base.ReadMixtures) -> Self:
        policy = arrays["policy"]
        states = arrays["mean_field"]
        layout = Layout.from_arrays(arrays)
        populations, horizon, n_states, _ = policy.shape
        tree = ScenarioTree.from_arrays(arrays, horizon)
        cells = len(tree) * layout.walls.size
        is_stationary = "stationary" in arrays
        times = 1 if is_stationary else horizon + 1
        if states.shape != (populations, times, n_states) or cells != n_states:
            raise ValueError
        chatter = arrays.get("chatter")
        if chatter is not None and chatter.shape[1:] != (populations, n_states):
            raise ValueError
        if is_stationary:
            mean_field: MeanField = StationaryMeanField(states, policy, chatter)
        else:
            mean_field = mean_field_under(states, policy)
        network = entries_under("network/", arrays)
        more: dict[str, Any] = {name: arrays.get(name) for name in _OPTIONAL}
        more["network"] = Network.from_arrays(network) if network else None
        return cls(policy, mean_field, layout, tree if tree.arrays() else None, **more)

    def require_same_game(self, game: CheckedGame, history: list[Row]) -> None:
        if getattr(game, "policy_shape", None) != self.policy.shape:
            raise changed("its horizon, populations, states or actions differ")
        require_allowed(self.policy, game.allowed, "the game has changed: the solved policy")
        try:
            _require_recorded(game, induce(game, self.policy), history[-1])
            # The uniform policy of the first row shows a change that the solution would not meet.
            if not has_start(history):
                _require_recorded(game, induce(game, game.uniform_policy()), history[0])
        except InputError:
            if not self.is_stationary:
                raise
            # A policy may have several invariant distributions, and the stored one may still stand.
            _require_recorded(game, self.mean_field, history[-1])
            warn(
                "the run's solution stands, but its policies now score otherwise than it recorded. "
                "The game may have changed elsewhere, as in its initial distribution"
            )

    def caveat(self) -> str:
        chatters = self.is_stationary and self.mean_field.chatter is not None
        return f"The population {CHATTER}." if chatters else ""

    def matches(self, stored: Self) -> bool:
        gaps = np.abs(self.policy - stored.policy).sum(axis=-1)
        shares = self.mean_field.states[:, : gaps.shape[1]]
        slack = 1e-3 if self.network else 1e-6  # a network rounds differently on each CPU
        return bool((shares * gaps).sum(axis=-1).max() < slack)

    def q_values(self, game: CheckedGame) -> Floats:
        frozen = freeze(game, self.mean_field)
        values = np.array([action_values(frozen, i) for i in range(game.n_populations)])
        return game.tree.in_every_scenario(values)

    def rollout(self, game: CheckedGame, players: int, seed: int) -> Rollout:
        if self.is_stationary:
            raise InputError(
                "a rollout runs to the horizon, and a stationary game has none. To simulate "
                "players, let result.agent() act in the batched env"
            )
        rng = np.random.default_rng(seed)
        start_draws = rng.random((game.n_populations, players))
        step_draws = lru_cache(1)(lambda t: rng.random((2, game.n_populations, players)))

        def group(i: int) -> TabularPlayers:
            strategies = [(self.policy[i], slice(None))]
            states = game.initial_states(i, start_draws[i])
            return TabularPlayers(game, i, strategies, states, lambda t: step_draws(t)[:, i])

        def summarise(t: int) -> TabularSummary:
            return TabularSummary(game, t, np.array([g.counts(t) for g in groups]) / players)

        groups = list(map(group, range(game.n_populations)))
        states, actions, rewards = record_episodes(game.discounts, groups, summarise)
        return Rollout(states[..., None], actions, rewards)

    def _plain(self, policy: Floats, states: Floats) -> Profile:
        return TabularProfile(policy, mean_field_under(states, policy), self.layout)

    def scenarios(self) -> list[Scenario]:
        tree = self.tree
        if tree is None:
            return super().scenarios()
        states = tree.distributions(self.mean_field.states)
        profiles = map(self._plain, tree.by_scenario(self.policy), states)
        return list(map(Scenario, tree.names, tree.probabilities.tolist(), profiles))

    def drawn(self) -> Profile:
        if self.tree:
            titles = list(self.tree.names)
            policies = self.tree.by_scenario(self.policy)
            states = self.tree.distributions(self.mean_field.states)
        elif self.network:
            titles = ["own start", *(f"held out {k + 1}" for k in range(len(self.held_out_policy)))]
            policies = np.concatenate([[self.policy], self.held_out_policy])
            states = np.concatenate([[self.mean_field.states], self.held_out_states])
        else:
            return self
        count, layout = self._stacked_layout(titles, rows=4)
        profile = self._plain(np.concatenate(policies[:count]), np.concatenate(states[:count]))
        return replace(profile, layout=layout)

    def samples(self) -> list[Sample]:
        states = self.mean_field.states
        return [tabular_sample(self.layout, states, self.policy, i) for i in range(len(states))]

    def tables(self) -> dict[str, Iterator[dict[str, Any]]]:
        layout = self.layout

        def place(i: int, t: int, x: int) -> dict[str, Any]:
            population = layout.population_names[i] if layout.population_names else i
            named = {"state_name": layout.state_names[x]} if layout.state_names else {}
            y, column = divmod(x, layout.walls.shape[1])
            cell = {} if layout.is_line else {"x": column, "y": y}
            return {"population": population, "t": t, "state": x, **named, **cell}

        def choice(at: tuple[int, ...]) -> dict[str, Any]:
            named = {"action_name": layout.action_names[at[3]]} if layout.action_names else {}
            toll = {} if self.tolls is None else {"toll": float(self.tolls[at])}
            return {"action": at[3], **named, "probability": float(self.policy[at]), **toll}

        shares = np.ndenumerate(self.mean_field.states)
        distribution = (place(*at) | {"share": float(share)} for at, share in shares)
        policy = (place(*at[:3]) | choice(at) for at in np.ndindex(self.policy.shape))
        return {"distribution": distribution, "policy": policy}

    def agent(self, population: int, load_game: Callable[[], AnyGame]) -> Agent:
        names = () if self.tree else self.layout.state_names
        return TabularAgent(self.policy[population], self.mean_field, population, load_game, names)

    def as_start(
        self, game: CheckedGame, strategies: base.LoadSets, shares: list[Floats]
    ) -> Mixtures:
        """The policy has all the weight, since it holds what each start region played."""
        shape = getattr(game, "policy_shape", "those of a simulator")
        # A stationary policy is played at every time.
        times = game.horizon if self.is_stationary else self.policy.shape[1]
        if shape != (len(self.policy), times, *self.policy.shape[2:]):
            raise InputError(f"its policy has the shape {self.policy.shape}; this game has {shape}")
        n_actions = game.n_actions
        mixtures = []
        for i, found in enumerate(strategies()):
            heaviest = np.argsort(shares[i])[::-1][:_STARTING_STRATEGIES].tolist() if found else []
            tables = [self.policy[i], *(found[k] for k in heaviest if k and found[k].size)]
            policies = [np.broadcast_to(expand(table, n_actions), shape[1:]) for table in tables]
            allowed = [_within_mask(policy.copy(), game.mask(i)) for policy in policies]
            mixtures.append(([compact(p, n_actions) for p in allowed], np.eye(len(tables))[0]))
        return mixtures

    @classmethod
    def start_of_table(cls, game: CheckedGame, policy: object) -> Mixtures:
        table = floats(policy, "the policy")
        if table.ndim == 4 and table.shape[1] == 1:  # a stationary policy is played at every time
            table = table.repeat(game.horizon, axis=1)
        tables = checked_policy(game, table)
        return [([compact(table, game.n_actions)], np.ones(1)) for table in tables]


def _require_recorded(game: CheckedGame, mean_field: MeanField, row: Row) -> None:
    """Raise `changed` unless `mean_field` has the regret and the values of the history's `row`."""
    evaluation = Evaluation(game, mean_field)
    score = evaluation.score
    recorded = [row["regret"], *row["values"]]
    slack = game.n_populations * evaluation.frozen.return_rounding()
    # A best response may earn far more than the crowd does, so the regret has more rounding.
    slacks = [slack + 1e-12 * score.regret, *[slack] * game.n_populations]
    if not np.allclose(recorded, [score.regret, *score.values], rtol=0, atol=np.array(slacks)):
        raise changed(
            f"the policy's regret was {row['regret']:.6g}, and is now {score.regret:.6g}; "
            f"its value was {sum(recorded[1:]):.12g}, and is now {score.values.sum():.12g} "
            f"(at iteration {row['iteration']})"
        )


def _within_mask(policy: Floats, allowed: Mask | None) -> Floats:
    """`policy` without the actions that another game forbids."""
    if allowed is None:
        return policy
    kept = policy * allowed
    total = kept.sum(axis=-1, keepdims=True)
    return np.divide(kept, total, out=uniform_over(allowed, policy.shape), where=total > 0)


def _flows(game: CheckedGame, mean_field: MeanField) -> Floats | None:
    if game.grid or len(game.tree) > 1 or max(game.n_states, game.horizon) > _SMALL_NETWORK:
        return None
    populations, horizon, n_states, n_actions = game.policy_shape
    flows = np.zeros((populations, horizon, n_states, n_states))
    for t in range(horizon):
        crowd = mean_field.occupancy[:, t]
        for i, kernel in enumerate(game.kernels_at(t, crowd)):
            moves = dense(kernel.matrix).reshape(n_actions, n_states, n_states)
            flows[i, t] = np.einsum("xa,axy->xy", crowd[i], moves)
    return flows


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
        game: CheckedGame, sizes: base.Sizes, seed: int, caps: base.Caps
    ) -> EmpiricalGame:
        if game.is_stationary and sizes is not None:
            raise InputError(
                "sampled payoffs come from whole episodes, and a stationary game has none: "
                "use the simulator exact"
            )
        if game.is_stationary:
            return StationaryEmpiricalGame(game, *caps or ())
        if game.fixed_kernels is not None and sizes is None:
            return LinearEmpiricalGame(game, *caps or ())
        exact = (LinearEmpiricalGame if game.fixed_kernels else CoupledEmpiricalGame)(game)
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

    def score(self, candidate: base.Candidate) -> Evaluation:
        return self.empirical.evaluate(candidate.mixture)

    def policy(self, shares: Sequence[ArrayLike], mean_field: MeanField) -> Floats:
        return policy_behind(mean_field, self.empirical.game.allowed)


def checked_preferences(given: Any, shape: tuple[int, ...], allowed: Mask | None) -> list[Floats]:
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
