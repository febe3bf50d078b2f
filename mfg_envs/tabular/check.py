"""Checking a user's game before it is solved."""

import numpy as np

from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.game import Game, checked_game


def check_game(game: Game) -> None:
    """Raise a `ValueError` that names the time, state and action of a bad row, shape or NaN.

    The game is played through under the uniform policy, a random one, and two that leave states
    and actions empty. The same checks run on every later call too.
    """
    checked_game(game)
    rng = np.random.default_rng(0)
    actions = np.eye(game.n_actions)
    for policy in (
        game.uniform_policy(),
        rng.dirichlet(np.ones(game.n_actions), game.policy_shape[:3]),
        np.broadcast_to(actions[0], game.policy_shape),
        np.broadcast_to(actions[-1], game.policy_shape),
    ):
        game._mfg.rewards(induce(game, policy))
