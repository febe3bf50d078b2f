"""Playing a result with finitely many players."""

from __future__ import annotations

import numpy as np

from egta.empirical.sampled import draw_actions
from egta.players.reopening import reevaluate, reread_particle_game
from egta.reports.groups import Run, as_result
from egta.seeds import MAX_SEED
from egta.solving import one_blas_thread
from mfg_envs.inputs.checks import Floats, whole
from mfg_envs.inputs.limits import require_memory
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.simulation import play
from mfg_envs.tabular.kernel import RowSampler
from mfg_envs.tabular.rules import Rules


def rollout(run: Run, players: int = 10_000, *, seed: int = 0) -> Rollout:
    """Let `players` of each population play a run's policy. They are the crowd, equally weighted.

    Args:
        run: a `Result` or a run folder. For a folder, a custom game's module is imported.

    Returns:
        Their `states` (N, T+1, n, d), `actions` (N, T, n, ...) and `rewards` (N, T, n). A tabular
        game's states are indices, with d = 1. Rewards are as an env pays them.

    Raises:
        InputError: the game has changed since it was solved.
    """
    players, seed = whole(players, "players", 1, 10**12), whole(seed, "seed", 0, MAX_SEED)
    result = as_result(run)
    with one_blas_thread():
        if not isinstance(result.mean_field, Rollout):
            return _play_tables(reevaluate(result).frozen.rules, result.policy, players, seed)
        return play(reread_particle_game(result), result.policy, players, (seed,))


def _play_tables(rules: Rules, policy: Floats, players: int, seed: int) -> Rollout:
    populations, horizon, n_states, n_actions = rules.policy_shape
    require_memory(24 * populations * (horizon + 4) * players, f"{players:,} players")
    rng, start = np.random.default_rng(seed), RowSampler(rules.initial)
    states = np.empty((populations, horizon + 1, players), dtype=int)
    actions = np.empty((populations, horizon, players), dtype=int)
    rewards, everyone = np.empty(actions.shape), np.arange(populations)[:, None]
    states[:, 0] = start(everyone.repeat(players, axis=1), rng.random((populations, players)))

    def shares(entries: np.ndarray, size: int) -> Floats:
        return np.array([np.bincount(own, minlength=size) for own in entries]) / players

    for t in range(horizon):
        here = states[:, t]
        actions[:, t] = [
            draw_actions(policy[i, t], x, rng.random(players)) for i, x in enumerate(here)
        ]
        crowd = shares(here * n_actions + actions[:, t], n_states * n_actions)
        crowd = crowd.reshape(populations, n_states, n_actions)
        rewards[:, t] = rules.rewards_at(t, crowd)[everyone, here, actions[:, t]]
        for i, kernel in enumerate(rules.kernels_at(t, crowd)):
            states[i, t + 1] = kernel.sample(here[i], actions[i, t], rng.random(players))
    final = rules.final_rewards(shares(states[:, -1], n_states))
    rewards[:, -1] += rules.discount * final[everyone, states[:, -1]]
    return Rollout(states[..., None], actions, rewards)
