"""A floor plan with a reward of your own: mfg-egta train --game examples.own_reward:HappyHour"""

import numpy as np
from numpy.typing import NDArray

import mfg_envs

PLAN = """
    S...#..B
    ....#...
    ........
    B.......
"""


class HappyHour(mfg_envs.GridGame):
    """Bars pay only from `opens` on, and a jam costs the square of the crowd in the cell."""

    def __init__(self, horizon: int = 12, opens: int = 6) -> None:
        super().__init__(mfg_envs.Grid.from_map(PLAN), horizon=horizon, noise=0.2, move_cost=0.02)
        self.opens, self.nearness = opens, np.exp(-self.grid.distances(self.grid.bars) / 2)

    def state_reward(self, t: NDArray, states: NDArray) -> NDArray:
        # t is a column of times, and states is (population, time, state).
        return (t >= self.opens) * self.nearness - 10 * states**2
