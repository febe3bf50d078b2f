"""Master policies: their regret from other starts, and what finitely many players earn by them."""

import copy
from functools import partial
from typing import Any

import numpy as np
import torch

import egta
import mfg_envs
from benchmarks import games
from benchmarks.measures.solving import timed
from mfg_envs.kinds import read_game
from mfg_envs.validation import Floats

_TIMED_STARTS = 5
_SINGLE_CELLS = 16
_EPISODES = 10  # from each of the timed starts


def _from(game: Any, start: Floats) -> Any:
    moved = copy.copy(game)
    moved.initial = start
    return moved


def _held_out(game: Any) -> Floats:
    return egta.master_policy(game, oracle="exact", iterations=0).held_out_starts


def _score(game: Any, result: egta.Result, start: Floats) -> egta.Score:
    return egta.evaluate(_from(game, start), result.policy_from(start))


def train(game: str, oracle: str, seed: int, iterations: int = 20) -> dict[str, Any]:
    """The regret from the held-out starts, and from single cells, which training never draws."""
    return _train(game, oracle, seed, iterations)[1]


def _train(game: str, oracle: str, seed: int, iterations: int) -> tuple[Any, dict[str, Any]]:
    made = games.make(game)
    result, seconds = timed(
        partial(egta.master_policy, made, oracle=oracle, seed=seed, iterations=iterations)
    )
    occupied = np.flatnonzero(result.held_out_starts.sum(axis=(0, 1)))
    cells = np.random.default_rng(0).choice(occupied, (_SINGLE_CELLS, made.n_populations))
    singles = [_score(made, result, start).regret for start in np.eye(made.n_states)[cells]]
    last = result.history[-1]
    return result, {
        **{key: last[key] for key in ("regret", "held_out_regret", "held_out_worst", "env_steps")},
        "start": result.history[0]["held_out_regret"],
        "single_cells": float(np.mean(singles)),
        "seconds": seconds,
    }


def ordinary(game: str) -> dict[str, Any]:
    """The mean regret from the held-out starts of the default solution from the game's own."""
    made = games.make(game)
    policy = egta.solve(made).policy
    regrets = [egta.evaluate(_from(made, start), policy).regret for start in _held_out(made)]
    return {"held_out_regret": float(np.mean(regrets))}


def use(game: str, oracle: str, seed: int, iterations: int = 20) -> dict[str, Any]:
    """What `train` gives, with the time to answer a new start and the returns of finite crowds."""
    result, found = _train(game, oracle, seed, iterations)
    made = games.make(game)
    model = egta.distill(result)
    rng = np.random.default_rng(0)
    measured: list[dict[str, float]] = []
    for start in result.held_out_starts[:_TIMED_STARTS]:
        table, seconds = timed(partial(result.policy_from, start))
        score = _score(made, result, start)
        solve = partial(egta.solve, _from(made, start), tolerance=score.regret, iterations=200)
        row = {"policy_from": seconds, "solve": timed(solve)[1], "value": score.values.sum()}
        for players in (100, 1000):
            for name, policy in (("network", model), ("table", table)):
                returns = [_play(made, policy, start, players, rng) for _ in range(_EPISODES)]
                row[f"{name} {players}"] = float(np.mean(returns))
        measured.append(row)
    return found | {key: float(np.mean([row[key] for row in measured])) for key in measured[0]}


def _play(game: Any, policy: Any, start: Floats, players: int, rng: np.random.Generator) -> float:
    """The mean return, summed over populations, of players who are themselves the crowd.

    A model observes their histogram, and a table (N, T, X, A) does not.
    """
    checked = read_game(game)
    populations, horizon, n_states, n_actions = checked.policy_shape
    counts = rng.multinomial(players, start)
    total = 0.0
    for t in range(horizon):
        if isinstance(policy, np.ndarray):
            chances = policy[:, t]
        else:
            observe = partial(mfg_envs.observe_population, game, t, counts / players)
            seen = torch.tensor(
                np.vstack([observe(range(n_states), i) for i in range(populations)])
            )
            chances = policy.policy.get_distribution(seen).distribution.probs.detach().double()
            chances = chances.numpy().reshape(populations, n_states, n_actions)
        acting = rng.multinomial(counts, chances / chances.sum(axis=-1, keepdims=True))
        crowd = acting / players
        total += checked.discounts[t] * (crowd * checked.rewards_at(t, crowd)).sum()
        for i, kernel in enumerate(checked.kernels_at(t, crowd)):
            states, actions = np.divmod(
                np.repeat(np.arange(acting[i].size), acting[i].ravel()), n_actions
            )
            arrivals = kernel.sample(states, actions, rng.random(players))
            counts[i] = np.bincount(arrivals, minlength=n_states)
    shares = counts / players
    return float(total + checked.discounts[-1] * (shares * checked.final_rewards(shares)).sum())
