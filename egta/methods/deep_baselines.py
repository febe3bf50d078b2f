"""Baselines that train one network for each population: self-play, and Munchausen mirror descent.

Each is the paper's loop with all weight on the newest strategy. So they are scored, stored and
resumed as any run is.
"""

import numpy as np

from egta.methods.base import Method
from egta.methods.egta_loop import EGTA
from egta.simulators import Simulator
from egta.solvers.base import Problem, Solver
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import Floats
from oracles import Responder


class _NewestStrategy(Solver):
    def solve(self, problem: Problem) -> Floats:
        weights = problem.previous.copy()
        for part in problem.simplices:
            is_new = ~problem.old[part]
            if is_new.any():  # otherwise training has repeated an earlier policy
                weights[part] = is_new / np.count_nonzero(is_new)
        return weights


class _OneNetwork(EGTA):
    adapts_budget = False  # the weights do not say which strategies help

    def __init__(
        self, game: AnyGame, learner: Responder, seed: int, simulator: Simulator | None
    ) -> None:
        super().__init__(game, learner, _NewestStrategy(), simulator, seed, "paper")

    def unused_settings(self) -> list[str]:
        return list(dict.fromkeys([*super().unused_settings(), "oracle.observation"]))


def make_self_play(
    game: AnyGame, oracle: Responder, seed: int, simulator: Simulator | None = None
) -> Method:
    """An on-policy learner trains against its own mean field, frozen anew for each rollout."""
    from oracles.deep.baselines import SelfPlayLearner  # which loads torch

    return _OneNetwork(game, SelfPlayLearner(oracle), seed, simulator)


def make_munchausen(
    game: AnyGame,
    oracle: Responder,
    seed: int,
    temperature: float,
    alpha: float,
    simulator: Simulator | None = None,
) -> Method:
    """Deep Munchausen online mirror descent (Laurière et al., 2022), for discrete actions."""
    from oracles.deep.baselines import MunchausenLearner

    return _OneNetwork(game, MunchausenLearner(oracle, temperature, alpha), seed, simulator)
