"""Playing a result with finitely many players."""

from __future__ import annotations

from numpy.typing import ArrayLike

from egta.runs.folder import Run, as_result
from egta.seeds import MAX_SEED
from egta.threads import one_blas_thread
from mfg_envs import Rollout
from mfg_envs.games.kinds import rules_of
from mfg_envs.inputs.checks import whole
from mfg_envs.inputs.limits import require_memory


def rollout(
    run: Run, players: int = 10_000, *, seed: int = 0, shocks: ArrayLike | None = None
) -> Rollout:
    """Let `players` of each population play a run's policy. They are themselves the mean field.

    Args:
        run: a `Result` or a run folder. For a folder, a custom game's module is imported.
        shocks: in a particle game with a `shock`, its path (T+1, k). By default one is drawn.

    Returns:
        Their `states` (N, T+1, n, d), `actions` (N, T, n, ...) and `rewards` (N, T, n). A tabular
        game's states are indices, with d = 1. Rewards are as an env pays them. With a
        `shock`, they are one scenario, which also has its `shocks` and `signals`.

    Raises:
        InputError: the game has changed since it was solved.
    """
    players = whole(players, "players", 1, 10**12)
    seed = whole(seed, "seed", 0, MAX_SEED)
    result = as_result(run)
    rules = rules_of(result._run_data.load_game())
    require_memory(12 * rules.entries(players), f"{players:,} players")
    with one_blas_thread():
        result._run_data.profile.require_same_game(rules, result.history)
        if shocks is not None:
            return result._run_data.profile.rollout_along(rules, players, seed, shocks)
        return result._run_data.profile.rollout(rules, players, seed)
