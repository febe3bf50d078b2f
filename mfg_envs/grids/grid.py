"""Rings, tori, squares and floor plans: the cells, and the moves between them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mfg_envs.inputs.checks import Floats, Ints

LINE_MOVES = ((-1, 0), (0, 0), (1, 0))  # left, stay, right
PLANE_MOVES = ((0, 0), (1, 0), (0, 1), (0, -1), (-1, 0))  # stay, +x, +y, -y, -x


class Grid:
    """Cells numbered `x + width * y`. A move into a wall, or off a closed edge, goes nowhere.

    Attributes:
        walls: (height, width).
        destinations: (X, A), the cell that each move leads to.
    """

    def __init__(
        self, walls: NDArray[np.bool_], moves: tuple[tuple[int, int], ...], wraps: bool
    ) -> None:
        self.walls, self.moves, self.wraps = walls, moves, wraps
        self.height, self.width = walls.shape
        self.stay = moves.index((0, 0))
        self.is_line = moves == LINE_MOVES
        cells = np.arange(walls.size)
        self.destinations: Ints = np.stack([self._move(cells, *move) for move in moves], axis=1)

    def _move(self, cells: Ints, dx: int, dy: int) -> Ints:
        y, x = np.divmod(cells, self.width)
        if self.wraps:
            x, y = (x + dx) % self.width, (y + dy) % self.height
        else:
            x, y = np.clip(x + dx, 0, self.width - 1), np.clip(y + dy, 0, self.height - 1)
        blocked = self.walls[y, x] | self.walls.ravel()[cells]
        return np.where(blocked, cells, x + self.width * y)

    def transition(self, noise: float) -> Any:
        """Sparse (X*A, X): the chosen move, then a noise move."""
        states, actions = self.destinations.shape
        chances = np.full(actions, noise / (actions - 1))
        chances[self.stay] = 1 - noise
        columns = self.destinations[self.destinations].ravel()
        rows = np.repeat(np.arange(states * actions), actions)
        data = np.tile(chances, states * actions)
        return sparse.csr_array((data, (rows, columns)), shape=(states * actions, states))

    def distances(self, sources: Ints) -> Floats:
        """(X,): moves from each cell to the nearest of `sources`; infinite if there is no path."""
        distance = np.full(self.walls.size, np.inf)
        frontier, steps = sources, 0
        while frontier.size:
            distance[frontier] = steps
            reached = self.destinations[frontier].ravel()
            frontier, steps = np.unique(reached[np.isinf(distance[reached])]), steps + 1
        return distance

    def beams(self, length: int) -> Ints:
        """(X, A-1, length): the cells passed on going straight on in each direction."""
        directions = np.delete(np.arange(len(self.moves)), self.stay)
        cells = [self.destinations[:, directions]]
        for _ in range(length - 1):
            cells.append(self.destinations[cells[-1], directions])
        return np.stack(cells, axis=-1)

    def window(self, radius: int) -> Ints:
        """(X, W): the cells up to `radius` moves from each cell, itself first.

        Beyond a wall or an edge, the last open cell on the way is repeated.
        """
        span = range(-radius, radius + 1)
        offsets = [(dx, dy) for dx in span for dy in ((0,) if self.is_line else span)]
        columns = []
        for dx, dy in sorted(offsets, key=lambda offset: abs(offset[0]) + abs(offset[1])):
            if abs(dx) + abs(dy) <= radius:
                cells = np.arange(self.walls.size)
                for step in [(np.sign(dx), 0)] * abs(dx) + [(0, np.sign(dy))] * abs(dy):
                    cells = self.destinations[cells, self.moves.index(step)]
                columns.append(cells)
        return np.stack(columns, axis=1)
