"""Spreading out in four rooms: mfg-egta train --game examples.exploration:Exploration

OpenSpiel's `crowd_modelling_2d_four_rooms`, on which deep methods for mean field games are often
compared. The regret of the uniform policy is 167.6604.
"""

import numpy as np
from scipy import sparse

import mfg_envs

FOUR_ROOMS = """\
#############
#S....#.....#
#.....#.....#
#...........#
#.....#.....#
#.....#.....#
###.#####.###
#.....#.....#
#.....#.....#
#...........#
#.....#.....#
#.....#.....#
#############
"""


class Exploration(mfg_envs.GridGame):
    """Everyone starts in one corner, and the only reward is -log of the share in one's own cell.

    A move into a wall is forbidden. Each chosen move is followed by a random one, which is uniform
    over the moves that are allowed there. Staying counts as a move.
    """

    def __init__(self, floor_plan=FOUR_ROOMS, horizon=40):
        grid = mfg_envs.Grid.from_map(floor_plan)
        cells = np.indices(grid.destinations.shape)[0]
        allowed = grid.destinations != cells
        allowed[:, grid.moves.index((0, 0))] = True
        super().__init__(grid, horizon=horizon, crowd_aversion=1.0, allowed=allowed)

        chances = allowed / allowed.sum(axis=1, keepdims=True)
        random_move = sparse.csr_array(
            (chances.ravel(), (cells.ravel(), grid.destinations.ravel())),
            shape=(self.n_states, self.n_states),
        )
        self.both_moves = random_move[grid.destinations.ravel()]

    def transition(self, t, crowd, population):
        return self.both_moves
