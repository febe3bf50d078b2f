"""Exact best responses by backward induction, or in a stationary game by policy iteration.

The end of the file reads any oracle's policy out as a table. T is the horizon, X the number of
states and A the number of actions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mfg_envs import MeanField
from mfg_envs.core.policy import Policy
from mfg_envs.kinds import AnyGame, read_tabular_game
from mfg_envs.tabular.frozen import FrozenGame, checked_mean_field, freeze, require_allowed
from mfg_envs.tabular.kernel import discounted_values
from mfg_envs.tabular.stationary import FrozenStationaryGame
from mfg_envs.tabular.task import TabularTask
from mfg_envs.validation import Floats, Ints, distributions, warn, whole
from oracles.base import Reply, Request, Responder

# Myopic Q-values show the small gains of the next step or two, which full Q-values obscure.
_MYOPIC_DISCOUNT = 0.1
_SWEEPS = 5  # of value iteration between two policy evaluations, which saves many of those
_BATCH_SIZE = 8192  # states in one forward pass
_ADVICE = "use the oracle ppo; sac or td3 for continuous actions, or dqn for discrete; or planner"


def action_values(
    frozen: FrozenGame, population: int, policy: Floats | None = None, extra_discount: float = 1.0
) -> Floats:
    """Compute Q-values (T, X, A) by backward induction: those of `policy`, or the optimal ones.

    Each time's values are discounted to that time. A forbidden action has an optimal value of -inf.
    Under a policy, its value is meaningless.

    Args:
        frozen: The MDP of a frozen mean field. In a stationary game, T is 1.
        population: The index of the population whose player acts.
        policy: The probabilities (T, X, A) of all later actions, or None for optimal ones.
        extra_discount: A factor on the game's own discount.
    """
    discount = frozen.game.discount * extra_discount
    if isinstance(frozen, FrozenStationaryGame):
        return _stationary_values(frozen, population, policy, discount)
    kernels = frozen.kernels[population]
    q = np.array(frozen.rewards[population].swapaxes(1, 2), order="C")  # (T, A, X)
    flat = q.reshape(len(q), -1)
    allowed = frozen.game.mask(population)
    if policy is None and allowed is not None:
        q[~allowed.swapaxes(1, 2)] = -np.inf
    if frozen.game.has_final_reward:
        kernels[-1].expect(discount * frozen.final[population], flat[-1])
    for t in range(len(q) - 1, 0, -1):
        values = np.maximum.reduce(q[t]) if policy is None else (policy[t].T * q[t]).sum(axis=0)
        kernels[t - 1].expect(values if discount == 1 else discount * values, flat[t - 1])
    return q.swapaxes(1, 2)


def _stationary_values(
    frozen: FrozenStationaryGame, population: int, policy: Floats | None, discount: float
) -> Floats:
    """Compute Q-values (1, X, A). The optimal ones come from Howard's policy iteration."""
    kernel = frozen.kernels[population][0]
    rewards = np.array(frozen.rewards[population, 0].T, order="C")  # (A, X)

    def backup(values: Floats) -> Floats:
        q = rewards.copy()
        kernel.expect(discount * values, q.ravel())
        return q

    if policy is not None:
        return backup(frozen.state_values(policy, population, discount)).T[None]
    if (allowed := frozen.game.mask(population, 0)) is not None:
        rewards[~allowed.T] = -np.inf
    states = np.arange(kernel.states)
    q = rewards
    values = np.full(len(states), -np.inf)
    while True:
        for _ in range(_SWEEPS):
            q = backup(q.max(axis=0))
        actions = q.argmax(axis=0)
        before = values
        chain = kernel.chain_of_actions(actions)
        values = discounted_values(chain, rewards[actions, states], discount)
        q = backup(values)
        # It also ends if only rounding is left, which could make it go round in circles.
        is_optimal = (q.max(axis=0) - values).max() <= 1e-14 * np.abs(values).max()
        if is_optimal or not values.sum() > before.sum():
            return q.T[None]


@dataclass(frozen=True)
class OptimalPlay:
    """The optimal Q-values (T, X, A) of one population, and its best response's value."""

    q: Floats
    value: float

    @cached_property
    def actions(self) -> Ints:
        """The greedy actions (T, X). Ties go to the first action."""
        horizon, states, actions = self.q.shape
        if states < 16 * actions or horizon * states < 2048:
            return self.q.argmax(axis=-1)
        # Over many short rows argmax is slow, so rank the best actions along whole rows of memory.
        q = self.q.swapaxes(1, 2)
        ranks = np.arange(actions, 0, -1, dtype=np.min_scalar_type(actions))[:, None]
        return actions - ((q == q.max(axis=1, keepdims=True)) * ranks).max(axis=1)


def backward_induction(frozen: FrozenGame, population: int) -> OptimalPlay:
    """Find one population's best response to the frozen mean field."""
    q = action_values(frozen, population)
    return OptimalPlay(q, float(frozen.starts[population] @ q[0].max(axis=-1)))


class SolvedMDP:
    """A frozen game, and each population's optimal play in it. Scoring and the oracle share it."""

    def __init__(self, frozen: FrozenGame) -> None:
        self.frozen = frozen
        self.plans = [backward_induction(frozen, i) for i in range(frozen.game.n_populations)]


def one_hot(actions: np.ndarray, n_actions: int) -> Floats:
    """Return the deterministic policy (T, X, A) that takes `actions`, (T, X)."""
    by_action = actions[:, None, :] == np.arange(n_actions, dtype=actions.dtype)[:, None]
    return by_action.astype(np.float64).swapaxes(1, 2)  # action axis first in memory


def _frozen_copy(request: Request) -> FrozenGame:
    """Check the request's game and mean field, and freeze them."""
    game = read_tabular_game(request.game, "the exact oracle", _ADVICE)
    whole(request.population, "population", 0, game.n_populations - 1)
    given = request.mean_field
    checked = checked_mean_field(game, given)
    if isinstance(given, MeanField) and isinstance(states := given.states, np.ndarray):
        is_alike = states.shape == checked.states.shape and states.dtype == checked.states.dtype
        if is_alike and np.abs(checked.states - states).max() < 1e-13:
            checked = given  # normalising it again would round differently from the loop
    return freeze(game, checked)


class ExactOracle(Responder):
    """Dynamic programming on the game's own rewards and transitions.

    Its preferences are the Q-values of the population's current policy, and their myopic version.
    """

    label = "exact"
    is_model_based = True
    can_run_in_worker = False  # scoring has already done its work

    def respond(self, request: Request) -> Reply:
        population = request.population
        best: np.ndarray
        if isinstance(request.frozen, SolvedMDP):  # the loop also takes a table of actions
            frozen = request.frozen.frozen
            best = request.frozen.plans[population].actions
        else:
            frozen = _frozen_copy(request)
            best = one_hot(backward_induction(frozen, population).actions, frozen.game.n_actions)
        if not request.wants_preferences:
            return Reply(best)
        policy = frozen.policy[population]
        values = [action_values(frozen, population, policy, d) for d in (1.0, _MYOPIC_DISCOUNT)]
        return Reply(best, preferences=np.stack(values))

    def hyperparameters_for(self, game: AnyGame) -> None:
        """Refuse a game that is not tabular. This oracle has no hyperparameters."""
        read_tabular_game(game, "the exact oracle", _ADVICE)


def tabulate(function: Callable[[np.ndarray], np.ndarray], task: TabularTask) -> np.ndarray:
    """Apply `function` to every observation, in batches, and return a table (T, X, ...)."""
    _, horizon, n_states, _ = task.game.policy_shape
    batches = np.split(np.arange(n_states), range(_BATCH_SIZE, n_states, _BATCH_SIZE))
    table = []
    for t in range(horizon):
        table.append(np.concatenate([function(task.observe(t, states)) for states in batches]))
    return np.array(table)


def greedy_table(policy: Policy, task: TabularTask) -> Floats:
    """Return the table (T, X, A) of a policy's deterministic actions in a tabular game."""

    def greedy(observations: np.ndarray) -> np.ndarray:
        actions, memory = policy.predict(observations, deterministic=True)
        if memory is not None:
            warn(
                "the policy is recurrent, but a tabular game's strategy is a table with no memory. "
                "It is read out with a blank memory at every step, so it may act differently from "
                "the trained policy. A tabular game needs no memory: use ppo"
            )
        return task.checked_actions(np.ravel(actions), (len(observations),))

    return one_hot(tabulate(greedy, task), task.game.n_actions)


def as_table(policy: object, frozen: FrozenGame, population: int) -> Floats:
    """Return the checked probabilities (T, X, A) of a reply's policy."""
    game = frozen.game
    shape = game.policy_shape[1:]
    if isinstance(policy, Policy):
        make_task = partial(TabularTask, game.definition, frozen.mean_field, population)
        task = make_task(None)
        seen = getattr(policy, "observation_space", task.observation_space)
        if seen.shape != task.observation_space.shape:
            task = make_task("one-hot")
        policy = greedy_table(policy, task)
    elif isinstance(policy, np.ndarray) and policy.shape == shape[:2] and policy.dtype.kind in "iu":
        policy = one_hot(policy.astype(np.intp), game.n_actions)
    axes = dict(zip(("time", "state", "action"), shape, strict=True))
    table = distributions(policy, "its policy", axes)
    require_allowed(table, game.mask(population), "its policy")
    return table
