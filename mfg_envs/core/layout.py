"""How a game is drawn, and its mean field as pixels or characters.

A layout is plain data, so that a saved run is drawn without its game.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from mfg_envs.core.task import Frame
from mfg_envs.declared import declared, distinct
from mfg_envs.validation import Floats, Ints, Mask

_NAMES = ("population_names", "state_names", "action_names")
LINE_CELLS = 64
_FEWEST_PLAYERS = 5  # that a cell must hold for their mean move to be shown
_SHADES = np.array(list(" .:-=+*%"))
_COLOURS = np.array([(31, 119, 180), (44, 160, 44), (255, 127, 14), (148, 103, 189)])
_WALL = (50, 50, 50)
_DOT = (214, 39, 40)
_WIDTH = 400  # of an image, in pixels
_BORDER = ((1, 1), (1, 1), (0, 0))


@dataclass(frozen=True, eq=False)
class Layout:
    """Cells in rows and columns. Each is a state, or in a `ContinuousLayout` a bin of states.

    An `axis` is 0 for x, which runs along a row, and 1 for y.

    Attributes:
        walls: (height, width). One row is a line, or the states of a game without a grid.
        marks: (k,), the cells of bars and landmarks.
        wraps: whether it is a ring or a torus.
        moves: (A, 2), each action's (dx, dy), if actions are moves on a grid.
        bounds: (1 or 2, 2), for a continuous space: the range of each drawn coordinate.
        anchor: (1 or 2,), for a continuous space: its first landmark, if it has any.
        is_square: whether a continuous space is a bounded square.
        population_names, state_names, action_names: the names that the game gives, if any.
        is_discrete: whether its cells are states. Otherwise the axes are in the game's own units.
    """

    walls: Mask
    marks: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    wraps: bool = False
    moves: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=int))
    bounds: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    anchor: Floats = field(default_factory=lambda: np.zeros(0))
    is_square: bool = False
    population_names: tuple[str, ...] = ()
    state_names: tuple[str, ...] = ()
    action_names: tuple[str, ...] = ()
    is_discrete: ClassVar[bool] = True

    def arrays(self) -> dict[str, np.ndarray]:
        """Its fields, as a run folder stores them."""
        return {entry.name: np.asarray(getattr(self, entry.name)) for entry in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Layout":
        """The inverse of `arrays`. Only the walls must be there."""
        given: dict[str, Any] = {e.name: arrays[e.name] for e in fields(cls) if e.name in arrays}
        for name in given.keys() & set(_NAMES):
            given[name] = tuple(map(str, given[name]))
        for name in ("wraps", "is_square"):
            given[name] = bool(given.get(name, False))
        kind = ContinuousLayout if np.size(given.get("bounds", ())) else Layout
        return kind(**given)

    def named_by(self, game: object) -> Self:
        """Return the layout with the names that `game` declares."""
        names: dict[str, Any] = {key: tuple(distinct(declared(game, key, ()))) for key in _NAMES}
        return replace(self, **names)

    @property
    def is_line(self) -> bool:
        """Whether it has one row, so that a picture has room for a time axis."""
        return len(self.walls) == 1

    @property
    def is_grid(self) -> bool:
        """Whether it is a plane of whole-numbered cells. Its first row is then drawn at the top."""
        return not self.is_line

    @property
    def is_place(self) -> bool:
        """Whether its states are places, which are drawn as a map."""
        has_landmarks = self.marks.size or self.anchor.size  # a distant one is not marked
        is_map = self.is_square or (self.is_discrete and self.is_grid)
        return bool(is_map or self.moves.size or has_landmarks or self.wraps)

    @property
    def is_centred(self) -> bool:
        """Whether it is a ring or a torus with a mark. Its axes then show the offset from it."""
        return bool(self.wraps and self.marks.size)

    def population_title(self, i: int, count: int) -> str:
        """The name of population `i` of `count`. A single one without a name gets no title."""
        if i < len(self.population_names):
            return self.population_names[i]
        return f"population {i}" if count > 1 else ""

    def action_title(self, a: int) -> str:
        return self.action_names[a] if a < len(self.action_names) else f"action {a}"

    def axis_title(self, axis: int) -> str:
        if self.is_centred:
            return "offset from the bar" if self.is_line else f"{'xy'[axis]} offset from the bar"
        return "state" if self.is_line else "xy"[axis]

    def _limits(self, axis: int) -> tuple[float, float, float]:
        """Where the cells begin and end in the game's units, and the position shown as zero."""
        size = self.walls.shape[1 - axis]
        low, high = (-0.5, size - 0.5) if self.is_discrete else self.bounds[axis]
        if not self.is_centred:
            return low, high, 0
        if self.anchor.size:
            return low, high, self.anchor[axis]
        cell = divmod(self.marks[0], self.walls.shape[1])[1 - axis]
        return low, high, low + (cell + 0.5) * (high - low) / size

    def offsets(self, positions: Floats, axis: int) -> Floats:
        """`positions` along an axis, as that axis shows them."""
        low, high, zero = self._limits(axis)
        half = (high - low) / 2
        return (positions - zero + half) % (high - low) - half if self.is_centred else positions

    def span(self, axis: int) -> tuple[float, float]:
        """Where the drawn cells begin and end along an axis, as that axis shows them."""
        low, high, zero = self._limits(axis)
        shift = self._origin()[1 - axis] * (high - low) / self.walls.shape[1 - axis] - zero
        return low + shift, high + shift

    def centres(self, axis: int) -> Floats:
        """The drawn cells' centres along an axis."""
        edges = np.linspace(*self.span(axis), self.walls.shape[1 - axis] + 1)
        return (edges[1:] + edges[:-1]) / 2

    def _origin(self) -> Ints:
        """The row and the column to draw first, so that a ring or torus is centred on its bar."""
        if not self.is_centred:
            return np.zeros(2, dtype=int)
        bar = divmod(int(self.marks[0]), self.walls.shape[1])
        return np.array(bar) - np.array(self.walls.shape) // 2

    def arranged(self, values: Floats) -> Floats:
        """`values` (..., cells) as they are drawn: (..., height, width), with NaN in the walls."""
        table = values.reshape(*values.shape[:-1], *self.walls.shape)
        return np.roll(np.where(self.walls, np.nan, table), -self._origin(), axis=(-2, -1))

    def mark_places(self, axis: int) -> Floats:
        """(k,): where the marks are drawn along an axis."""
        cells = np.divmod(self.marks, self.walls.shape[1])[1 - axis] - self._origin()[1 - axis]
        return self.centres(axis).take(cells, mode="wrap")

    def first_coordinate(self) -> Self:
        """The line along which the first coordinate lies. Without a grid, that is the layout."""
        return self

    def shares(self, mean_field: Any) -> Floats:
        """(N, T+1, cells): each population's share in each cell."""
        return mean_field.states

    def mean_moves(self, policy: Floats, mean_field: Any) -> "tuple[Layout, Floats] | None":
        """A layout, and the mean move (N, T, cells, 2) in its cells, with NaN in empty ones.

        In an `EnvGame` a move is the change of the features. In any other game it is the action,
        and the result is None unless actions are moves in a plane.
        """
        if self.is_line or not self.moves.size:
            return None
        has_players = mean_field.states[:, : policy.shape[1], :, None] > 0
        return self, np.where(has_players, policy @ self.moves, np.nan)

    def cells(self, states: np.ndarray) -> Ints:
        """The cell of each of the players' `states`."""
        return states


class ContinuousLayout(Layout):
    """The layout of a particle game: the bins of a histogram of its first two coordinates."""

    is_discrete = False

    @classmethod
    def binning(cls, bounds: Floats, landmarks: Floats, shape: Sequence[int] = ()) -> Self:
        """Return `shape` bins along the coordinates, which span the `bounds` (1 or 2, 2)."""
        columns, rows, *_ = *(shape or ([LINE_CELLS] if len(bounds) == 1 else [32, 32])), 1
        walls = np.zeros((rows, columns), dtype=bool)
        layout = cls(walls, bounds=bounds[: min(rows, 2)], anchor=landmarks[:1].ravel())
        return replace(layout, marks=layout.cells(landmarks[layout.contains(landmarks)]))

    @property
    def is_grid(self) -> bool:
        has_unit_cells = np.array_equal(np.ptp(self.bounds, axis=1), self.walls.shape[::-1])
        return has_unit_cells and bool(np.all(self.bounds % 1 == 0.5))

    def axis_title(self, axis: int) -> str:
        if axis < len(self.state_names):
            name = self.state_names[axis]
        else:
            name = "state" if self.is_line else f"state {axis}"
        return f"{name}, as the offset from the star" if self.is_centred else name

    def first_coordinate(self) -> Self:
        walls = np.zeros((1, LINE_CELLS), dtype=bool)
        return type(self)(walls, bounds=self.bounds[:1], state_names=(self.axis_title(0),))

    def cells(self, states: np.ndarray) -> Ints:
        """A state (..., d) outside the picture gets the nearest cell."""
        cells = np.zeros(states.shape[:-1], dtype=np.intp)
        for axis, (low, high) in reversed(list(enumerate(self.bounds))):  # rows, then columns
            size = self.walls.shape[1 - axis]
            position = (states[..., axis] - low) / (high - low) * size
            cells = cells * size + position.clip(0, size - 1).astype(np.intp)
        return cells

    def shares(self, mean_field: Any) -> Floats:
        return self._histograms(mean_field.states, mean_field.playing) / mean_field.states.shape[2]

    def mean_moves(self, policy: object, mean_field: Any) -> tuple[Layout, Floats] | None:
        is_env = mean_field.playing is not None
        steps = np.diff(mean_field.states[..., :2], axis=1) if is_env else mean_field.actions
        playing = mean_field.is_playing()[:, 1:]  # no features are kept after a player's last step
        if self.is_line or steps.shape[3:] != (2,) or steps.dtype.kind != "f" or not playing.any():
            return None
        layout = self
        if self.is_grid:  # a jump, such as back to the start, would outweigh many steps
            steps = steps / np.abs(steps).max(axis=-1, keepdims=True).clip(1)
        else:  # cells are twice as wide, so that each has enough players
            rows, columns = np.divmod(self.marks, self.walls.shape[1])
            walls = self.walls[::2, ::2]
            layout = replace(self, walls=walls, marks=rows // 2 * walls.shape[1] + columns // 2)
        starts = mean_field.states[:, :-1]
        counts = layout._histograms(starts, playing)
        counts[counts < (1 if is_env else _FEWEST_PLAYERS)] = np.nan  # an env's times are pooled
        totals = [layout._histograms(starts, playing * part) for part in np.unstack(steps, axis=-1)]
        return layout, np.stack(totals, axis=-1) / counts[..., None]

    def contains(self, states: Floats) -> Mask:
        """Whether each of the `states` (..., d) lies in the picture."""
        low, high = self.bounds.T
        slack = 1e-6 * (high - low)
        drawn = states[..., : len(low)]
        return ((drawn >= low - slack) & (drawn <= high + slack)).all(axis=-1)

    def _histograms(self, states: Floats, weights: Floats | None = None) -> Floats:
        """(N, times, cells) from (N, times, n, d). Players outside the picture are left out."""
        totals = np.empty((*states.shape[:2], self.walls.size))
        for index in np.ndindex(states.shape[:2]):
            inside = self.contains(states[index])
            counted = inside if weights is None else inside * weights[index]
            totals[index] = np.bincount(self.cells(states[index]), counted, self.walls.size)
        return totals


def fitted_bounds(states: Floats, landmarks: Floats) -> Floats:
    """(d, 2): a box around nearly all `states` (..., d), with a margin.

    It includes the landmarks nearby. A distant one would shrink the population to a dot.
    """
    low, high = np.quantile(states.reshape(-1, states.shape[-1]), [0.001, 0.999], axis=0)
    is_near = ((landmarks >= low - (high - low)) & (landmarks <= high + (high - low))).all(axis=1)
    points = np.vstack([low, high, landmarks[is_near]])
    size = np.ptp(points, axis=0)
    margin = np.where(size == 0, 1, 0.1 * size)
    return np.column_stack([points.min(axis=0) - margin, points.max(axis=0) + margin])


def colour_limit(shares: Floats) -> float:
    """The top of a colour scale for (T+1, cells).

    It is clipped if the population starts out concentrated, so that later times can be seen.
    """
    peak = float(shares.max())
    later_peak = float(shares[max(len(shares) // 5, 1) :].max(initial=0)) or peak
    return peak if peak < 1.5 * later_peak else later_peak


def last_busy_time(shares: np.ndarray, least: float = 0.05) -> int:
    """The last time of `shares` (..., times, cells) at which the share `least` is still playing."""
    totals = shares.sum(axis=-1)
    return int(np.argwhere(totals >= least * totals.max())[:, -1].max())


def frame_times(horizon: int, count: int) -> list[int]:
    """At most `count` evenly spaced times, from 0 to `horizon`."""
    return np.unique(np.linspace(0, horizon, count).round().astype(int)).tolist()


def _paint(densities: Floats, dots: Mask, height: int, width: int) -> NDArray[np.uint8]:
    """An RGB image, in which each population's colour deepens with its density.

    Args:
        densities: (N, rows, columns), from 0 to 1, with NaN in the walls.
        dots: (rows, columns), the cells that get a red dot.
        height, width: a cell's size in pixels.
    """
    ink = 1 - np.resize(_COLOURS, (len(densities), 3)) / 255
    colours = 255 * np.prod(1 - densities[..., None] * ink[:, None, None], axis=0)
    colours[np.isnan(densities[0])] = _WALL
    image = colours.astype(np.uint8).repeat(height, axis=0).repeat(width, axis=1)
    for y, x in np.argwhere(dots):
        cell = image[y * height : (y + 1) * height, x * width : (x + 1) * width]
        cell[height // 4 : height - height // 4, width // 4 : width - width // 4] = _DOT
    return image


def _population_image(layout: Layout, shares: Floats) -> NDArray[np.uint8]:
    """One population's `shares` (T+1, cells): all times of a line, or four times of a plane."""
    times = frame_times(len(shares) - 1, count=_WIDTH if layout.is_line else 4)
    stride = -(-max(layout.walls.shape) // _WIDTH)  # so that a cell is at least a pixel
    densities = (shares[times] / (colour_limit(shares) or 1)).clip(0, 1)
    densities = layout.arranged(densities)[:, ::stride, ::stride]
    is_marked = np.isin(np.arange(layout.walls.size), layout.marks)
    dots = layout.arranged(is_marked.astype(float))[::stride, ::stride] == 1
    if layout.is_line:
        dots = dots.T.repeat(len(times), axis=1)
        height = max(_WIDTH // 2 // len(dots), 1)
        image = _paint(densities.transpose(1, 2, 0), dots, height, _WIDTH // len(times))
        return np.pad(image[::-1], _BORDER)
    side = max(min(_WIDTH // 2 // dots.shape[1], _WIDTH // 4 // len(dots)), 1)
    image = np.hstack([np.pad(_paint(d[None], dots, side, side), _BORDER) for d in densities])
    return image if layout.is_grid else image[::-1]  # a particle game's y runs upward


def mean_field_image(layout: Layout, shares: Floats) -> NDArray[np.uint8]:
    """An RGB image of `shares` (N, T+1, cells), with a row for each of the first four populations.

    Time runs across. On a line, the state runs up. A dot marks a bar or a landmark.
    """
    if not layout.is_line:
        shares = shares[:, : last_busy_time(shares) + 1]
    return np.vstack([_population_image(layout, population) for population in shares[:4]])


def render(
    mode: str, walls: Mask, shares: Floats, t: int, state: int, has_clock: bool = True
) -> Frame:
    """Draw time `t` of the mean field (N, T+1, cells), with the player in the cell `state`."""
    is_player = np.arange(walls.size).reshape(walls.shape) == state
    if mode == "ansi":
        total = shares[:, t].sum(axis=0).reshape(walls.shape)
        cells = _SHADES[np.ceil(total / (total.max() or 1) * (len(_SHADES) - 1)).astype(int)]
        cells[walls] = "#"
        cells[is_player] = "@"
        clock = f"t={t}/{shares.shape[1] - 1}\n" if has_clock else ""
        return clock + "".join(f"|{''.join(row)}|\n" for row in cells)
    width = min(32, max(3, int(np.ceil(_WIDTH / walls.shape[1]))))
    height = 48 if len(walls) == 1 else width
    densities = shares[:, t] / shares[:, t].max(axis=1, keepdims=True).clip(1e-300)
    densities = np.where(walls, np.nan, densities.reshape(-1, *walls.shape))
    return _paint(densities, is_player, height, width)
