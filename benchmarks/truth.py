"""The true regret of a rollout, for tests and benchmarks. No solver sees any of this.

Given V* and Q* against the rollout's crowd, it is the players' mean of sum_t V*(x) - Q*(x, a),
which has far less noise than a difference of returns. Nothing here calls the games' own methods.
"""

from typing import Any

import numpy as np


def linear_quadratic_regret(game: Any, played: Any) -> float:
    """By a Riccati recursion: V_t(x) = -p_t x.x / 2 + q_t.x + c_t. It ignores the bound on a."""
    dt, keeps, cost = game.dt, 1 - game.dt * game.pull, game.action_cost
    p, q, regret = 0.0, np.zeros(played.states.shape[-1]), 0.0
    for t in reversed(range(game.horizon)):
        states, actions = played.states[0, t], played.actions[0, t]
        mean = states.mean(axis=0)
        pulled, stiffness = dt * game.pull * mean, cost + dt * p
        best = (q - p * (keeps * states + pulled)) / stiffness
        regret += dt * stiffness / 2 * ((actions - best) ** 2).sum(axis=1).mean()
        ahead = cost / stiffness
        q = dt * (game.goal_cost * game.goal - game.crowd_aversion * mean) + keeps * ahead * (
            q - p * pulled
        )
        p = dt * game.goal_cost + keeps**2 * ahead * p
    return float(regret)


def beach_bar_regret(game: Any, played: Any, cells: int = 1000, choices: int = 201) -> float:
    """By dynamic programming on a fine ring, for the 1-D game with its bar at 0."""
    ring, bound = np.arange(cells) / cells, float(game.action_space.high[0])
    tried = np.linspace(-bound, bound, choices)

    def smoothed(values: np.ndarray, deviation: float) -> np.ndarray:
        damping = np.exp(-2 * (np.pi * deviation * np.arange(cells // 2 + 1)) ** 2)
        return np.fft.irfft(np.fft.rfft(values) * damping, cells)

    def worth(ahead: np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        reached = np.interp(states + game.speed * actions, ring, ahead, period=1)
        return reached - game.move_cost * actions**2 / 2

    values, regret = np.zeros(cells), 0.0
    for t in reversed(range(game.horizon)):
        states, actions = played.states[0, t, :, 0], played.actions[0, t, :, 0]
        ahead = smoothed(values, game.noise)
        best = worth(ahead, ring[:, None], tried).max(axis=1)
        regret += (np.interp(states, ring, best, period=1) - worth(ahead, states, actions)).mean()
        counts = np.bincount(np.round(states * cells).astype(int) % cells, minlength=cells)
        density = smoothed(counts * cells / len(states), game.bandwidth).clip(0)
        crowding = game.crowd_aversion * np.log(density + game.density_floor)
        values = np.cos(2 * np.pi * ring) - crowding + best
    return float(regret)
