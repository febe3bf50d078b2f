"""The planner on a game whose only reward is far from where random play gets."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

import egta
import mfg_envs
from benchmarks.measures import solving
from benchmarks.measures.ablation import _without


class SparseGoal(mfg_envs.ParticleGame):
    """A walk in the plane, which pays 1 if it ends beyond (1, 1). Anyone can get there."""

    def __init__(self):
        super().__init__(
            horizon=10,
            state_space=Box(-np.inf, np.inf, (2,)),
            action_space=Box(-1, 1, (2,)),
            final_reward=lambda states, *_: (states > 1).all(axis=1),
        )

    def start(self, players, rng, population):
        return rng.normal(0, 0.1, (players, 2))

    def reward(self, t, states, actions, crowd, population):
        return np.zeros(len(states))

    def move(self, t, states, actions, crowd, rng, population):
        return states + 0.2 * actions


def solve(game: str, patch: str | None = None, **arguments: Any) -> dict[str, Any]:
    """The true regret of a run, which is the share of 10,000 players who miss, plus one player."""

    def measure() -> dict[str, Any]:
        result, seconds = solving.timed(solving.solver_of(SparseGoal(), **arguments))
        reached = egta.rollout(result, 10_000).rewards[0, -1].mean()
        return {"regret": float(1 - reached) + 1e-4, "seconds": seconds}

    return _without(patch, measure)
