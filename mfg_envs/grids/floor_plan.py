"""Text maps of walls, bars and start cells."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mfg_envs.inputs.checks import Floats, InputError, Ints
from mfg_envs.inputs.names import fold
from mfg_envs.inputs.text_files import read_text

MapSource = str | os.PathLike[str]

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


def is_map_file(source: str) -> bool:
    """Return whether `source` is a path, rather than a shipped map's name or a map's text."""
    return "\n" not in source and fold(source) not in SHIPPED


def read_floor_plan(source: MapSource) -> FloorPlan:
    """Read a map from a shipped map's name, a path, or the text itself, which has line breaks."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"map must be a file name or the text of a map, not {source!r}")
    if isinstance(source, os.PathLike) or is_map_file(source):
        return _parse(read_text(Path(source)), str(source))
    if fold(source) in SHIPPED:
        return _parse(read_text(SHIPPED[fold(source)]), source)
    return _parse(source, "map")


def _parse(text: str, source: str) -> FloorPlan:
    lines = [line.rstrip() for line in text.splitlines()]
    filled = [i for i, line in enumerate(lines) if line]
    if not filled:
        raise InputError(f"{source} is empty")
    indent = min(len(lines[i]) - len(lines[i].lstrip()) for i in filled)
    rows = [line[indent:] for line in lines[filled[0] : filled[-1] + 1]]
    for number, row in enumerate(rows, start=filled[0] + 1):
        if not _SYMBOLS.issuperset(row):
            column = next(i for i, symbol in enumerate(row) if symbol not in _SYMBOLS)
            raise InputError(
                f"{source}, line {number}, column {indent + column + 1}: "
                f"unknown character {row[column]!r} (use {_LEGEND})"
            )
        if len(row) != len(rows[0]):
            raise InputError(
                f"{source}, line {number}, column {indent + min(len(row), len(rows[0])) + 1}: "
                f"ragged row of {len(row)} cells, where the first has {len(rows[0])}"
            )
    cells = np.array([row.upper() for row in rows]).view("U1").reshape(len(rows), -1)
    if (cells == "#").all():
        raise InputError(f"{source} has no floor, only walls")
    return FloorPlan(cells, source, filled[0] + 1, indent)
