"""Exact best responses by backward induction."""

from dataclasses import dataclass

import numpy as np

from mfg_envs import Game, MeanField
from mfg_envs.games.kinds import tabular_rules
from mfg_envs.inputs.checks import Floats, Ints, whole
from mfg_envs.tabular.forward import policy_of
from mfg_envs.tabular.frozen import FrozenGame, checked_mean_field
from oracles.protocol import Reply

# What the next step or two pay. Whole Q-values drown it, and the crowd is slow to heed it.
_NEAR_SIGHT = 0.1
ADVICE = "use the oracle ppo; or sac or td3 for continuous actions, or dqn for discrete ones"


def action_values(
    frozen: FrozenGame, population: int, policy: Floats | None = None, foresight: float = 1.0
) -> Floats:
    """Q, (T, X, A): of `policy` (T, X, A) if one is given, else of optimal play.

    Each time's values are discounted to that time. Those of optimal play are -inf where an action
    is forbidden; a policy's are finite there, and mean nothing.
    `foresight` is a further discount.
    """
    rules, kernels = frozen.rules, frozen.kernels[population]
    q = np.array(frozen.rewards[population].swapaxes(1, 2), order="C")  # (T, A, X)
    flat, discount = q.reshape(len(q), -1), rules.discount * foresight
    if policy is None and (allowed := rules.mask(population)) is not None:
        q[~allowed.swapaxes(1, 2)] = -np.inf
    if rules.has_final_reward:
        kernels[-1].expect(discount * frozen.final[population], flat[-1])
    for t in range(len(q) - 1, 0, -1):
        values = np.maximum.reduce(q[t]) if policy is None else (policy[t].T * q[t]).sum(axis=0)
        kernels[t - 1].expect(values if discount == 1 else discount * values, flat[t - 1])
    return q.swapaxes(1, 2)


@dataclass(frozen=True)
class OptimalPlay:
    """Optimal play: its Q (T, X, A), and its value."""

    q: Floats
    value: float

    @property
    def actions(self) -> Ints:
        """(T, X), the first among equals."""
        horizon, states, actions = self.q.shape
        if states < 16 * actions or horizon * states < 2048:
            return self.q.argmax(axis=-1)
        # Over many short rows argmax is slow, so rank the best actions along whole rows of memory.
        q = self.q.swapaxes(1, 2)
        ranks = np.arange(actions, 0, -1, dtype=np.min_scalar_type(actions))[:, None]
        first: Ints = actions - ((q == q.max(axis=1, keepdims=True)) * ranks).max(axis=1)
        return first


def backward_induction(frozen: FrozenGame, population: int) -> OptimalPlay:
    """One population's best response."""
    q = action_values(frozen, population)
    return OptimalPlay(q, float(frozen.rules.initial[population] @ q[0].max(axis=-1)))


def one_hot(actions: Ints, n_actions: int) -> Floats:
    """The deterministic policy (T, X, A) that takes `actions`, (T, X)."""
    by_action = actions[:, None, :] == np.arange(n_actions, dtype=actions.dtype)[:, None]
    policy: Floats = by_action.astype(np.float64).swapaxes(1, 2)  # action axis first in memory
    return policy


def _is_same(checked: Floats, given: Floats) -> bool:
    is_like = isinstance(given, np.ndarray) and (given.shape, given.dtype) == (
        checked.shape,
        checked.dtype,
    )
    return is_like and np.abs(checked - given).max() < 1e-13


class ExactOracle:
    """Dynamic programming on the game's own rewards and transitions."""

    label = "exact"

    def best_response(
        self, game: Game, mean_field: MeanField, population: int = 0, seed: int = 0
    ) -> Reply:
        rules = tabular_rules(game, "the exact oracle", ADVICE)
        population = whole(population, "population", 0, rules.n_populations - 1)
        crowd = checked_mean_field(rules, mean_field)
        if isinstance(mean_field, MeanField) and _is_same(crowd.states, mean_field.states):
            crowd = mean_field  # normalised again, it would round apart from the loop's
        frozen = FrozenGame(rules, crowd)
        crowds = policy_of(frozen.mean_field.occupancy[population], rules.mask(population))
        return Reply(
            one_hot(backward_induction(frozen, population).actions, rules.n_actions),
            preferences=np.array(self.preferences_against(frozen, population, crowds)),
        )

    def preferences_against(
        self, frozen: FrozenGame, population: int, policy: Floats
    ) -> list[Floats]:
        """The Q-values of the crowd's own `policy`, in full and near-sighted."""
        return [action_values(frozen, population, policy, sight) for sight in (1.0, _NEAR_SIGHT)]

    def hyperparameters_for(self, game: Game) -> None:
        """It has none, but refuses a game that it cannot solve."""
        tabular_rules(game, "the exact oracle", ADVICE)

    def reply_from_plan(self, plan: OptimalPlay) -> Ints:
        """The same reply, as actions, from the backward induction that scored the crowd."""
        return plan.actions
