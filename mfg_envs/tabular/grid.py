"""Rings, tori, squares and floor plans: their text maps, cells and moves."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from annotated_types import Interval
from numpy.typing import NDArray
from scipy import sparse

from mfg_envs import validation
from mfg_envs.names import fold
from mfg_envs.validation import MAX_STATES, Floats, InputError, Ints, Mask, brief, validated, whole

MapSource = str | os.PathLike[str]
RingSize = Annotated[int, Interval(ge=2, le=MAX_STATES)]
Side = Annotated[int, Interval(ge=2, le=math.isqrt(MAX_STATES))]
Cell = int | Sequence[int]  # a state, or (x, y)

LINE_MOVES = ((-1, 0), (0, 0), (1, 0))  # left, stay, right
PLANE_MOVES = ((0, 0), (1, 0), (0, 1), (0, -1), (-1, 0))  # stay, +x, +y, -y, -x
SHIPPED = {"four-rooms": Path(__file__).parent / "maps" / "four-rooms.txt"}
_SYMBOLS = frozenset("#.BbSs123456789")
_LEGEND = "# wall, . floor, B bar, S start, 1-9 start of that population"


@dataclass(frozen=True)
class FloorPlan:
    """A parsed map. Row y is the y-th line, and column x the x-th character."""

    cells: NDArray[np.str_]  # (height, width), upper case
    source: str
    first_line: int
    indent: int

    def find(self, symbols: str) -> Ints:
        """Return the states that hold any of `symbols`."""
        return np.flatnonzero(np.isin(self.cells, list(symbols)))

    def place(self, state: int) -> str:
        """Describe where `state` is in the text, for an error message."""
        y, x = divmod(state, self.cells.shape[1])
        return f"{self.source}, line {self.first_line + y}, column {self.indent + x + 1}"

    def starts(self, populations: int) -> Floats:
        """Return distributions (N, X), uniform over a population's digit, or S, or the floor."""
        surplus = self.find("123456789"[populations:])
        if surplus.size:
            raise InputError(f"{self.place(surplus[0])}: the game has {populations} population(s)")
        initial = np.zeros((populations, self.cells.size))
        for i in range(populations):
            choices = (self.find("123456789"[i : i + 1]), self.find("S"), self.find(".B123456789"))
            cells = next(choice for choice in choices if choice.size)
            initial[i, cells] = 1 / cells.size
        return initial

    def text(self) -> str:
        """Return the map as text, in upper case and without indentation."""
        return "".join("".join(row) + "\n" for row in self.cells)


class Grid:
    """The cells of a ring, a square, a torus or a floor plan, and the moves between them.

    Make one with `Grid.ring`, `Grid.square` or `Grid.from_map`. It cannot be changed afterwards.
    The cell at (x, y) is state `x + width * y`. A move into a wall, or off an edge that does not
    wrap, leaves the player in place.

    Attributes:
        walls: Which cells are walls, as booleans (height, width).
        moves: The displacement (dx, dy) of each action.
        destinations: The cell that each move leads to from each cell, (X, A).
        bars: The cells that hold a bar, which figures mark.
    """

    def __init__(
        self,
        walls: Mask,
        moves: tuple[tuple[int, int], ...],
        wraps: bool,
        bar: Cell | None = None,
        plan: FloorPlan | None = None,
    ) -> None:
        self.walls = walls
        self.moves = moves
        self.wraps = wraps
        self._plan = plan
        self.height, self.width = walls.shape
        self.stay = moves.index((0, 0))
        self.is_line = moves == LINE_MOVES
        cells = np.arange(walls.size)
        self.destinations: Ints = np.stack([self._move(cells, *move) for move in moves], axis=1)
        self.bars: Ints = cells[:0] if plan is None else plan.find("B")
        if bar is not None:
            self.bars = np.array([self._cell(bar)])
        for array in (self.walls, self.destinations, self.bars):
            array.flags.writeable = False
        # Setting this, last, freezes the grid.
        self._transitions: dict[float, sparse.csr_array] = {}

    def __setattr__(self, name: str, value: object) -> None:
        if "_transitions" in vars(self):
            raise AttributeError(f"a grid's {name} cannot be changed: make another grid")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @classmethod
    @validated
    def ring(cls, size: RingSize, *, bar: int | None = None) -> Self:
        """Make a ring of `size` cells. The actions are left, stay and right."""
        return cls(np.zeros((1, size), dtype=bool), LINE_MOVES, True, bar)

    @classmethod
    @validated
    def square(cls, size: Side, *, wraps: bool = False, bar: Cell | None = None) -> Self:
        """Make an open square of side `size`, or a torus if it `wraps`.

        The actions are stay, +x, +y, -y and -x.
        """
        return cls(np.zeros((size, size), dtype=bool), PLANE_MOVES, wraps, bar)

    @classmethod
    @validated
    def from_map(
        cls, source: MapSource | FloorPlan, *, wraps: bool = False, bar: Cell | None = None
    ) -> Self:
        """Make a grid from a floor plan, given as "four-rooms", a path, or the text of a map.

        The actions are stay, +x, +y, -y and -x.
        """
        plan = source if isinstance(source, FloorPlan) else read_floor_plan(source)
        return cls(plan.cells == "#", PLANE_MOVES, wraps, bar, plan)

    def starts(self, populations: int = 1) -> Floats:
        """Return an initial distribution for each population, (N, X).

        Each is uniform over the population's start cells on the map, or else over all cells.
        """
        whole(populations, "the number of populations", 1, validation.MAX_POPULATIONS)
        if self._plan is None:
            return np.full((populations, self.walls.size), 1 / self.walls.size)
        return self._plan.starts(populations)

    def _cell(self, bar: Cell) -> int:
        place = bar.tolist() if isinstance(bar, np.ndarray) else bar
        if isinstance(place, Sequence) and not isinstance(place, str):
            if self.is_line and list(place[1:]) != [0]:
                raise InputError(f"a 1-D game has one bar, given as a state, not {brief(bar)}")
            if len(place) != 2:
                raise InputError(f"bar must be one state or one (x, y) pair, not {brief(bar)}")
            x = whole(place[0], "bar x", 0, self.width - 1)
            place = x + self.width * whole(place[1], "bar y", 0, self.height - 1)
        cell = whole(place, "bar", 0, self.walls.size - 1)
        if self.walls.flat[cell]:
            raise InputError(f"the bar, state {cell}, is in a wall")
        return cell

    def _move(self, cells: Ints, dx: int, dy: int) -> Ints:
        y, x = np.divmod(cells, self.width)
        mode: Any = "wrap" if self.wraps else "clip"
        targets = np.ravel_multi_index((y + dy, x + dx), self.walls.shape, mode=mode)
        is_wall = self.walls.ravel()
        return np.where(is_wall[targets] | is_wall[cells], cells, targets)

    def transition(self, noise: float) -> sparse.csr_array:
        """Return the transition probabilities, as a read-only sparse matrix `(X*A, X)`.

        The chosen move is made first. With probability `noise`, a random move follows it.
        """
        if not isinstance(noise, float) or noise not in self._transitions:
            noise = validation.number(noise, "noise", 0, 1)
        if noise in self._transitions:
            return self._transitions[noise]
        states, actions = self.destinations.shape
        probabilities = np.full(actions, noise / (actions - 1))
        probabilities[self.stay] = 1 - noise
        columns = self.destinations[self.destinations].ravel()
        rows = np.repeat(np.arange(states * actions), actions)
        data = np.tile(probabilities, states * actions)
        matrix = sparse.csr_array((data, (rows, columns)), shape=(states * actions, states))
        for array in (matrix.data, matrix.indices, matrix.indptr):
            array.flags.writeable = False
        self._transitions.clear()
        self._transitions[noise] = matrix
        return matrix

    def distances(self, sources: Ints) -> Floats:
        """Return the number of moves from each cell to the nearest of `sources`, (X,).

        It is zero in a wall, and infinite where there is no path.
        """
        states, actions = self.destinations.shape
        targets = self.destinations.ravel().astype(np.int32)
        starts = np.arange(0, targets.size + 1, actions, dtype=np.int32)
        graph = sparse.csr_array((np.ones(targets.size), targets, starts), (states, states))
        distance = sparse.csgraph.dijkstra(graph, indices=sources, min_only=True)
        return np.where(self.walls.ravel(), 0, distance)

    @property
    def open_cells(self) -> Ints:
        """The cells that are not walls."""
        return np.flatnonzero(~self.walls)

    @cached_property
    def all_distances(self) -> Floats:
        """The number of moves between any two cells, (X, X). It is infinite without a path."""
        distances = np.array([self.distances(np.array([cell])) for cell in range(self.walls.size)])
        distances[:, self.walls.ravel()] = np.inf
        np.fill_diagonal(distances, 0)
        return distances

    def beams(self, length: int) -> Ints:
        """Return the next `length` cells straight ahead in each direction, (X, A-1, length)."""
        directions = np.delete(np.arange(len(self.moves)), self.stay)
        cells = [self.destinations[:, directions]]
        for _ in range(length - 1):
            cells.append(self.destinations[cells[-1], directions])
        return np.stack(cells, axis=-1)

    def window(self, radius: int) -> Ints:
        """Return the W cells within `radius` moves of each cell, nearest first, (X, W).

        Beyond a wall or an edge, the last open cell on the way is repeated.
        """
        span = range(-radius, radius + 1)
        square = product(span, (0,) if self.is_line else span)
        offsets = [(dx, dy) for dx, dy in square if abs(dx) + abs(dy) <= radius]
        columns = []
        for dx, dy in sorted(offsets, key=lambda offset: abs(offset[0]) + abs(offset[1])):
            cells = np.arange(self.walls.size)
            for step in [(np.sign(dx), 0)] * abs(dx) + [(0, np.sign(dy))] * abs(dy):
                cells = self.destinations[cells, self.moves.index(step)]
            columns.append(cells)
        return np.stack(columns, axis=1)


def is_map_file(source: str) -> bool:
    """Return whether `source` is a path, rather than a shipped map's name or a map's text."""
    return "\n" not in source and fold(source) not in SHIPPED


def read_floor_plan(source: MapSource) -> FloorPlan:
    """Read a map from a shipped map's name, a path, or the text itself, which has line breaks."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"map must be a file name or the text of a map, not {source!r}")
    if isinstance(source, os.PathLike) or is_map_file(source):
        return _parse(validation.read_text(Path(source)), str(source))
    if fold(source) in SHIPPED:
        return _parse(validation.read_text(SHIPPED[fold(source)]), source)
    return _parse(source, "map")


def _parse(text: str, source: str) -> FloorPlan:
    lines = [line.rstrip() for line in text.splitlines()]
    filled = [i for i, line in enumerate(lines) if line]
    if not filled:
        raise InputError(f"{source} is empty")
    indent = min(len(lines[i]) - len(lines[i].lstrip()) for i in filled)
    rows = [line[indent:] for line in lines[filled[0] : filled[-1] + 1]]
    whole(sum(map(len, rows)), f"the size of {source}, in states,", 1, MAX_STATES)
    for line, row in enumerate(rows, start=filled[0] + 1):
        if not _SYMBOLS.issuperset(row):
            column = next(i for i, symbol in enumerate(row) if symbol not in _SYMBOLS)
            raise InputError(
                f"{source}, line {line}, column {indent + column + 1}: "
                f"unknown character {row[column]!r} (use {_LEGEND})"
            )
        if len(row) != len(rows[0]):
            raise InputError(
                f"{source}, line {line}, column {indent + min(len(row), len(rows[0])) + 1}: "
                f"ragged row of {len(row)} cells, where the first has {len(rows[0])}"
            )
    cells = np.array([row.upper() for row in rows]).view("U1").reshape(len(rows), -1)
    if (cells == "#").all():
        raise InputError(f"{source} has no floor, only walls")
    return FloorPlan(cells, source, filled[0] + 1, indent)
