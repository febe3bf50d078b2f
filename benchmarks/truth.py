"""The true regret of a rollout, for tests and benchmarks. No solver sees any of this.

Given V* and Q* against the rollout's crowd, it is the players' mean of sum_t V*(x) - Q*(x, a),
which has far less noise than a difference of returns. No particle game's own methods are called.
Each function may also be given `others`: a rollout against that mean field, to score in its place.
"""

import itertools
from typing import Any

import numpy as np
from scipy import ndimage


def _step(played: Any, t: int) -> tuple[np.ndarray, np.ndarray]:
    return played.states[0, t], played.actions[0, t]


def tabular_value(game: Any, mean_field: Any, policy: np.ndarray) -> float:
    """What a lone player earns with `policy` (T, X, A), in an undiscounted game on a grid."""
    states, value = game.initial[0], 0.0
    for t in range(game.horizon):
        crowd, occupancy = mean_field.occupancy[:, t], states[:, None] * policy[t]
        value += (occupancy * game.reward(t, crowd, 0)).sum()
        states = occupancy.ravel() @ game.transition(t, crowd, 0)
    return float(value)


def linear_quadratic_regret(game: Any, played: Any, others: Any = None) -> float:
    """By a Riccati recursion: V_t(x) = -p_t x.x / 2 + q_t.x + c_t. It ignores the bound on a."""
    dt, keeps, cost = game.dt, 1 - game.dt * game.pull, game.action_cost
    p, q, regret = 0.0, np.zeros(played.states.shape[-1]), 0.0
    for t in reversed(range(game.horizon)):
        states, actions = _step(others or played, t)
        mean = played.states[0, t].mean(axis=0)
        pulled, stiffness = dt * game.pull * mean, cost + dt * p
        best = (q - p * (keeps * states + pulled)) / stiffness
        regret += dt * stiffness / 2 * ((actions - best) ** 2).sum(axis=1).mean()
        ahead = cost / stiffness
        q = dt * (game.goal_cost * game.goal - game.crowd_aversion * mean) + keeps * ahead * (
            q - p * pulled
        )
        p = dt * game.goal_cost + keeps**2 * ahead * p
    return float(regret)


def beach_bar_regret(
    game: Any, played: Any, others: Any = None, cells: int = 1000, choices: int = 201
) -> float:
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
        states, actions = (array[:, 0] for array in _step(others or played, t))
        ahead = smoothed(values, game.noise)
        best = worth(ahead, ring[:, None], tried).max(axis=1)
        regret += (np.interp(states, ring, best, period=1) - worth(ahead, states, actions)).mean()
        crowd = played.states[0, t, :, 0]
        counts = np.bincount(np.round(crowd * cells).astype(int) % cells, minlength=cells)
        density = smoothed(counts * cells / len(crowd), game.bandwidth).clip(0)
        crowding = game.crowd_aversion * np.log(density + game.density_floor)
        values = np.cos(2 * np.pi * ring) - crowding + best
    return float(regret)


def execution_regret(game: Any, played: Any, others: Any = None) -> float:
    """By a Riccati recursion: V_t(x) = -p_t x^2 + q_t x + c_t. It ignores the bound on a."""
    dt = game.span / game.horizon
    p, q, regret = game.final_cost, 0.0, 0.0
    for t in reversed(range(game.horizon)):
        states, actions = _step(others or played, t)
        stiffness = game.trading_cost + dt * p
        best = (q / 2 - p * states) / stiffness
        regret += dt * stiffness * ((actions - best) ** 2).mean()
        kept = game.trading_cost / stiffness
        q = dt * game.price_impact * played.actions[0, t].mean() + kept * q
        p = dt * game.inventory_cost + kept * p
    return float(regret)


def systemic_risk_regret(game: Any, played: Any, others: Any = None) -> float:
    """By a Riccati recursion on the slope V_t'(x) = q_t - p_t x. It ignores the bound on a."""
    dt = game.span / game.horizon
    p = 2 * game.final_cost
    q, regret = p * played.states[0, -1].mean(), 0.0
    for t in reversed(range(game.horizon)):
        states, actions = _step(others or played, t)
        x = np.concatenate([[0, 1], states[:, 0]])  # the first two give the new slope
        gap = played.states[0, t].mean() - x
        drifted = x + dt * game.reversion * gap
        best = (game.incentive * gap + q - p * drifted) / (1 + dt * p)
        regret += dt * (1 + dt * p) / 2 * ((actions[:, 0] - best[2:]) ** 2).mean()
        slope = dt * (2 * game.gap_cost * gap - game.incentive * best)
        slope += (1 - dt * game.reversion) * (q - p * (drifted + dt * best))
        p, q = slope[0] - slope[1], slope[0]
    return float(regret)


def savings_regret(game: Any, played: Any, others: Any = None, points: int = 6000) -> float:
    """By dynamic programming on a fine grid of assets, with a ternary search for the best share."""
    grid, incomes = np.geomspace(0.05, 1e5, points) - 0.05, np.array(game.incomes)
    values = np.tile(
        game.bequest_weight * np.log(game.bequest_base + game.bequest_rate * grid), (2, 1)
    )
    alpha, regret = game.capital_share, 0.0

    def worth(ahead: np.ndarray, cash: np.ndarray, share: np.ndarray) -> np.ndarray:
        return np.log(share * cash) + game.discount * np.interp((1 - share) * cash, grid, ahead)

    for t in reversed(range(game.horizon)):
        capital = max(played.states[0, t, :, 0].mean(), game.least_capital) / incomes.mean()
        gross = 1 + alpha * capital ** (alpha - 1) - game.depreciation
        wage = (1 - alpha) * capital**alpha
        states, actions = _step(others or played, t)
        expected = (1 - game.switching) * values + game.switching * values[::-1]
        for k, (income, ahead) in enumerate(zip(incomes, expected, strict=True)):
            cash = gross * grid + wage * income
            low, high = np.full(points, float(game.action_space.low[0])), np.ones(points)
            for _ in range(30):
                third = (high - low) / 3
                rises = worth(ahead, cash, low + third) < worth(ahead, cash, high - third)
                low, high = low + rises * third, high - ~rises * third
            values[k] = np.maximum(worth(ahead, cash, low), worth(ahead, cash, high))
            own = np.isclose(states[:, 1], income)
            assets = states[own, 0]
            taken = worth(ahead, gross * assets + wage * income, actions[own, 0])
            losses = np.interp(assets, grid, values[k]) - taken
            regret += game.discount**t * losses.sum() / len(states)
    return float(regret)


def crowd_motion_regret(game: Any, played: Any, others: Any = None, cells: int = 400) -> float:
    """By dynamic programming on a fine grid. The best move is found along one axis at a time."""
    side = np.linspace(-game.half_width, game.half_width, cells + 1)
    spacing, grid = side[1] - side[0], np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1)
    reach = int(game.speed * game.action_space.high[0] / spacing + 1e-6)
    distance = np.sqrt(game.target_radius**2 + ((grid - game.target) ** 2).sum(axis=-1))
    obstacle = game.obstacle_cost * np.exp(-(grid**2 @ game.obstacle_shape))
    values, regret = -game.target_cost * distance, 0.0

    def read(table: np.ndarray, points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(
            table, (points.T - side[0]) / spacing, order=1, mode="nearest"
        )

    for t in reversed(range(game.horizon)):
        ahead = best = ndimage.gaussian_filter(values, game.noise / spacing, mode="nearest")
        for _ in range(2):
            padded = np.pad(best, ((reach, reach), (0, 0)), mode="edge")
            best = np.full(best.shape, -np.inf)
            for offset in range(-reach, reach + 1):
                cost = game.move_cost * (offset * spacing / game.speed) ** 2
                np.maximum(best, padded[reach + offset :][: cells + 1] - cost, out=best)
            best = best.T.copy()
        states, actions = _step(others or played, t)
        taken = read(ahead, states + game.speed * actions) - game.move_cost * (actions**2).sum(
            axis=1
        )
        regret += (read(best, states) - taken).mean()
        nearest = np.round((played.states[0, t] - side[0]) / spacing).astype(int)
        counts = np.bincount(nearest @ [cells + 1, 1], minlength=best.size).reshape(best.shape)
        mass = counts / len(nearest) / spacing**2
        density = ndimage.gaussian_filter(mass, game.bandwidth / spacing, mode="constant")
        values = best - obstacle - game.crowd_aversion * np.log(density + game.density_floor)
    return float(regret)


def charging_regret(game: Any, played: Any, others: Any = None, cars: int = 20_000) -> float:
    """Exact for each of the first `cars`, by backward induction over the units that it has taken.

    A car's charge is its first charge plus a whole number of units, so there is no grid.
    """
    scored = others or played
    first_charge, actions = scored.states[0, 0, :cars], scored.actions[0, :, :cars]
    taken, each_car = actions.cumsum(axis=0) - actions, np.arange(len(first_charge))
    charge = np.minimum(first_charge + game.unit * np.arange(2 * game.horizon + 1), 1)
    values, regret = -game.shortfall_cost * (1 - charge) ** 2, 0.0
    for t in reversed(range(game.horizon)):
        other_demand = 1 + game.valley_depth * np.cos(2 * np.pi * t / game.horizon)
        price = 2 * (other_demand + game.car_load * played.actions[0, t].mean()) ** 2
        totals = 2 * t + 1  # a car has taken from 0 to 2t units
        q = np.stack([values[:, a : a + totals] - game.unit * a * price for a in range(3)])
        values = q.max(axis=0)
        regret += (values[each_car, taken[t]] - q[actions[t], each_car, taken[t]]).mean()
    return float(regret)


def every_path(game: Any) -> np.ndarray:
    """(2**(T-1), T+1, 1): the paths of `linear-quadratic`'s shock, but for its idle last step."""
    signs = np.array(list(itertools.product((-1, 1), repeat=game.horizon - 1)))
    steps = np.pad(signs, ((0, 0), (1, 1))) * game.shock_size * np.sqrt(game.dt)
    return steps.cumsum(axis=1)[..., None]


def _shocked_losses(game: Any, played: Any, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """(path,): the Riccati recursion on the tree of `every_path`, with a rollout along each.

    The best action uses the expectation of q over the paths that agree so far. The players who are
    scored have `states` and `actions` (path, T, n, d).
    """
    dt, keeps, cost = game.dt, 1 - game.dt * game.pull, game.action_cost
    p, q, losses = 0.0, np.zeros_like(states[:, 0, :1]), np.zeros(len(states))
    for t in reversed(range(game.horizon)):
        nodes = q.reshape(2**t, -1, *q.shape[1:])
        q = np.broadcast_to(nodes.mean(axis=1, keepdims=True), nodes.shape).reshape(q.shape)
        mean = played.states[:, 0, t].mean(axis=1, keepdims=True)
        pulled, stiffness = dt * game.pull * mean, cost + dt * p
        best = (q - p * (keeps * states[:, t] + pulled)) / stiffness
        losses += dt * stiffness / 2 * ((actions[:, t] - best) ** 2).sum(axis=-1).mean(axis=1)
        goal = game.goal + played.shocks[:, t, None]
        ahead = cost / stiffness
        q = keeps * ahead * (q - p * pulled)
        q += dt * (game.goal_cost * goal - game.crowd_aversion * mean)
        p = dt * game.goal_cost + keeps**2 * ahead * p
    return losses


def shocked_regret(game: Any, played: Any) -> float:
    """That of `linear-quadratic` with a shock, from rollouts along `every_path`."""
    return float(_shocked_losses(game, played, played.states[:, 0], played.actions[:, 0]).mean())


def response_losses(game: Any, played: Any, act: Any) -> np.ndarray:
    """(path,): what further players lose to the optimum there, if they `act(t, rows, 0, rng)`."""
    rng = np.random.default_rng(0)
    states, actions = [played.states[:, 0, 0]], []
    for t in range(game.horizon):
        x = states[t]
        rows = np.concatenate([x, played.signals[:, t, None].repeat(x.shape[1], axis=1)], axis=-1)
        actions.append(act(t, rows.reshape(-1, rows.shape[-1]), 0, rng).reshape(x.shape))
        drift = game.pull * (played.states[:, 0, t].mean(axis=1, keepdims=True) - x) + actions[t]
        states.append(x + game.dt * drift + rng.normal(0, game.noise * game.dt**0.5, x.shape[1:]))
    return _shocked_losses(game, played, np.stack(states, axis=1), np.stack(actions, axis=1))
