"""Exact best responses by backward induction."""

import numpy as np

from mfg_envs import Game, MeanField
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.frozen import FrozenGame, checked_mean_field, checked_population
from oracles.protocol import Reply


def action_values(frozen: FrozenGame, population: int, policy: Floats | None = None) -> Floats:
    """Q, (T, X, A): of `policy` (T, X, A) if one is given, else of optimal play."""
    q = np.array(frozen.rewards[population].swapaxes(1, 2), order="C")  # (T, A, X)
    flat, kernels = q.reshape(len(q), -1), frozen.kernels[population]
    for t in range(len(q) - 1, 0, -1):
        values = np.maximum.reduce(q[t]) if policy is None else (policy[t].T * q[t]).sum(axis=0)
        kernels[t - 1].expect(values, flat[t - 1])
    return q.swapaxes(1, 2)


def backward_induction(frozen: FrozenGame, population: int) -> tuple[Ints, float]:
    """The best action (T, X), the first among equals, and the value of playing so."""
    q = action_values(frozen, population)
    return q.argmax(axis=-1), float(frozen.game.initial[population] @ q[0].max(axis=-1))


def one_hot(actions: Ints, n_actions: int) -> Floats:
    """The deterministic policy (T, X, A) that takes `actions`, (T, X)."""
    by_action = actions[:, None, :] == np.arange(n_actions, dtype=actions.dtype)[:, None]
    policy: Floats = by_action.astype(np.float64).swapaxes(1, 2)  # action axis first in memory
    return policy


class ExactOracle:
    """Dynamic programming on the game's own rewards and transitions."""

    def best_response(
        self, game: Game, mean_field: MeanField, population: int = 0, seed: int = 0
    ) -> Reply:
        frozen = FrozenGame(game, checked_mean_field(game, mean_field))
        actions, _ = backward_induction(frozen, checked_population(game, population))
        return Reply(one_hot(actions, game.n_actions))
