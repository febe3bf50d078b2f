"""Runs on particle games, scored against the truth."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import egta
import mfg_envs
from benchmarks import games, truth
from benchmarks.measures.solving import Options, solver_of, summary, timed

TRUE_REGRET = {
    "linear-quadratic, dim 2": truth.linear_quadratic_regret,
    "linear-quadratic, dim 10": truth.linear_quadratic_regret,
    "beach-bar-continuous": truth.beach_bar_regret,
    "execution": truth.execution_regret,
    "systemic risk": truth.systemic_risk_regret,
    "savings": truth.savings_regret,
    "crowd motion": truth.crowd_motion_regret,
    "charging": truth.charging_regret,
}
SCORED_ROWS = (0, 1, 2, 4, 5, 6, 9, 12)  # beside the last, which gets five times the players
ROLLOUT_SEED = 1000  # added to the run's


def _counted_run(game: Any, **arguments: Any) -> tuple[egta.Result, dict[str, Any]]:
    """A result and its summary. `simulator_steps` counts every player that `move` moved."""
    move, steps = game.move, 0

    def counted_move(t: int, states: np.ndarray, *others: Any) -> Any:
        nonlocal steps
        steps += len(states)
        return move(t, states, *others)

    game.move = counted_move
    result, seconds = timed(solver_of(game, **arguments))
    found = summary(result, seconds) | {"simulator_steps": steps}
    found["regret_high"] = result.history[-1]["regret_high"]
    found["curve"]["regret_low"] = [row["regret_low"] for row in result.history]
    return result, found


def reported(game: str, game_options: Options = None, **arguments: Any) -> dict[str, Any]:
    """A run on a game whose truth is unknown."""
    return _counted_run(games.make(game, game_options), **arguments)[1]


def scored(
    game: str, seed: int, players: int = 40_000, game_options: Options = None, **arguments: Any
) -> dict[str, Any]:
    """A run, with the `true_regret` of its last row and of the `SCORED_ROWS`, on new `players`."""
    made = games.make(game, game_options)
    results: list[egta.Result] = []
    _, found = _counted_run(made, seed=seed, callback=results.append, **arguments)
    rows = found["curve"]["iteration"]
    regrets: list[float | None] = [None] * len(rows)
    for place, row in enumerate(rows):
        if row in SCORED_ROWS or row == rows[-1]:
            count = 5 * players if row == rows[-1] else players
            played = egta.rollout(results[row], count, seed=seed + ROLLOUT_SEED)
            regrets[place] = TRUE_REGRET[game](made, played)
    found["curve"]["true_regret"] = regrets
    return found | {"true_regret": regrets[-1]}


def play_every_path(game: Any, result: egta.Result, pairs: int) -> mfg_envs.ScenarioRollouts:
    """The crowd of `linear-quadratic` along each of `truth.every_path`. It earns no rewards.

    Players come in pairs of opposite luck, so their mean has next to no sampling error. They have
    the same luck on all paths, so paths share their crowd for as long as their shocks agree.
    """
    paths, rng = truth.every_path(game), np.random.default_rng(0)
    luck = rng.standard_normal((game.horizon + 1, pairs, *game.state_space.shape))
    luck = np.concatenate([luck, -luck], axis=1)
    states = np.empty((len(paths), 1, *luck.shape))
    actions = np.empty_like(states[:, :, 1:])
    states[:, 0, 0] = game.start_mean + game.start_deviation * luck[0]
    for t in range(game.horizon):
        for agreeing in np.split(np.arange(len(paths)), 2**t):
            now = states[agreeing[0], 0, t]
            mean = now.mean(axis=0)
            # The seed is the same at every call, so each player keeps one strategy.
            taken = result.act(t, now, seed=0, signals=np.append(paths[agreeing[0], t], mean))
            drift = game.pull * (mean - now) + taken
            noise = game.noise * np.sqrt(game.dt) * luck[t + 1]
            actions[agreeing, 0, t] = taken
            states[agreeing, 0, t + 1] = now + game.dt * drift + noise
    signals = np.concatenate([paths, states[:, 0].mean(axis=2)], axis=-1)
    return mfg_envs.ScenarioRollouts(states, actions, np.zeros(actions.shape[:4]), paths, signals)


def shocked(pairs: int = 1000, game_options: Options = None, **arguments: Any) -> dict[str, Any]:
    """A run on `linear-quadratic` with a shock, with the `true_regret` of its last row."""
    game = games.make(games.SHOCKED, game_options)
    result, found = _counted_run(game, **arguments)
    played = play_every_path(game, result, pairs)
    return found | {"true_regret": truth.shocked_regret(game, played)}


def _equilibrium_actions(game: str, states: np.ndarray) -> np.ndarray:
    """The closed forms in continuous time, at the `states` (T, n, d) of one scenario."""
    if game == "investors":
        _, tolerance, drift, private, market, rivalry = np.moveaxis(states, -1, 0)
        variance = private**2 + market**2
        exposure = np.mean(tolerance * drift * market / variance)
        exposure /= 1 - np.mean(rivalry * market**2 / variance)
        return (tolerance * drift + rivalry * market * exposure) / variance
    riccati = solve_ivp(lambda t, y: 4 * y + y**2 - 0.5, (1, 0), [1], dense_output=True, rtol=1e-9)
    eta = riccati.sol(np.arange(len(states)) / len(states))[0]
    return (1 + eta[:, None]) * (states.mean(axis=1, keepdims=True) - states)[..., 0]


def action_error(
    game: str, paths: int = 100, game_options: Options = None, **arguments: Any
) -> dict[str, Any]:
    """The relative L2 error of the actions that players take, on new `paths` of the shock."""
    made = games.make(game, game_options)
    result, seconds = timed(solver_of(made, **arguments))
    squared_error = squared_norm = 0.0
    for path in range(paths):
        played = egta.rollout(result, 4000, seed=path)
        exact = _equilibrium_actions(game, played.states[0, :-1])
        squared_error += ((played.actions[0, ..., 0] - exact) ** 2).sum()
        squared_norm += (exact**2).sum()
    error = np.sqrt(squared_error / squared_norm)
    return {"error": error, "horizon": made.horizon, "seconds": seconds}
