"""Route choice on Braess's network: mfg-egta train --game examples.braess:Braess --oracle exact"""

import numpy as np
from numpy.typing import NDArray

import mfg_envs

JUNCTIONS = ("start", "north", "south", "end")
START, NORTH, SOUTH, END = range(4)


class Braess(mfg_envs.Game):
    """A state is a junction, and an action is the junction to drive to.

    The roads start-north and south-end take as many hours as the share of drivers on them. The
    roads start-south and north-end take one hour. The shortcut north-south takes none.
    """

    def __init__(self, shortcut: bool = True) -> None:
        roads = np.zeros((3, 4, 4), dtype=bool)  # (time, junction, next junction)
        roads[:, START, [NORTH, SOUTH]] = roads[:, NORTH, END] = roads[:, END, END] = True
        roads[:, NORTH, SOUTH] = shortcut
        # Drivers in the south wait for those on the shortcut, and all share the last road.
        roads[:2, SOUTH, SOUTH] = roads[2, SOUTH, END] = True
        super().__init__(
            horizon=3,
            initial=[1, 0, 0, 0],
            n_actions=4,
            allowed=roads,
            state_names=JUNCTIONS,
            action_names=[f"to {junction}" for junction in JUNCTIONS],
            outcomes=self.traffic,
        )
        self.shortcut = shortcut

    def traffic(self, t: int, crowd: NDArray) -> dict[str, float]:
        return {
            "hours on the road": -(crowd[0] * self.reward(t, crowd, 0)).sum(),
            "share on the shortcut": crowd[0, NORTH, SOUTH],
        }

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        hours = np.zeros((4, 4))
        hours[START, SOUTH] = hours[NORTH, END] = 1
        hours[START, NORTH], hours[SOUTH, END] = crowd[0, START, NORTH], crowd[0, SOUTH, END]
        return -hours

    def transition(self, t: int, crowd: NDArray, population: int) -> NDArray:
        return np.tile(np.eye(4), (4, 1, 1))  # you arrive where you drive to
