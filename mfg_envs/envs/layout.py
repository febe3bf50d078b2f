"""How a game is drawn. It is plain data, so that a saved run is drawn without its game."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mfg_envs.games.kinds import AnyRules
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.inputs.declared import declared
from mfg_envs.particles.bounds import is_bounded
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.rules import ParticleRules

_LINE_CELLS, _PLANE_CELLS = 64, 32


@dataclass(frozen=True, eq=False)
class Layout:
    """Cells in rows and columns. A particle game's first two coordinates are cut into cells.

    Attributes:
        walls: (height, width). One row is a line, or the states of a game without a grid.
        marks: (k,), the cells of bars and landmarks.
        wraps: whether it is a ring or a torus.
        moves: (A, 2), each action's (dx, dy), if actions are moves on a grid.
        bounds: (1 or 2, 2), for a particle game: the least and the most of each drawn coordinate.
        population_names, action_names: theirs, if the game gives any.
    """

    walls: NDArray[np.bool_]
    marks: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    wraps: bool = False
    moves: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=int))
    bounds: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    population_names: tuple[str, ...] = ()
    action_names: tuple[str, ...] = ()

    def arrays(self) -> dict[str, np.ndarray]:
        """All that it is."""
        return {entry.name: np.asarray(getattr(self, entry.name)) for entry in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `arrays`. Only the walls must be there."""
        given: dict[str, Any] = {e.name: arrays[e.name] for e in fields(cls) if e.name in arrays}
        for name in given.keys() & {"population_names", "action_names"}:
            given[name] = tuple(map(str, given[name]))
        given["wraps"] = bool(given.get("wraps", False))
        return cls(**given)

    def population(self, i: int) -> str:
        """Its name."""
        return self.population_names[i] if i < len(self.population_names) else f"population {i}"

    def action(self, a: int) -> str:
        """Its name."""
        return self.action_names[a] if a < len(self.action_names) else f"action {a}"

    def origin(self) -> tuple[int, int]:
        """The row and the column to draw first, so that a ring or torus is centred on its bar."""
        if not self.wraps or not self.marks.size:
            return 0, 0
        (y, x), (height, width) = divmod(int(self.marks[0]), self.walls.shape[1]), self.walls.shape
        return y - height // 2, x - width // 2

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """(..., height, width) from (..., cells), beginning at the `origin`."""
        table = values.reshape(*values.shape[:-1], *self.walls.shape)
        return np.roll(table, np.negative(self.origin()), axis=(-2, -1))

    def marked(self) -> tuple[Ints, Ints]:
        """The rows and columns of the marks, as `arranged`."""
        (y, x), (height, width) = self.origin(), self.walls.shape
        return (self.marks // width - y) % height, (self.marks % width - x) % width

    @staticmethod
    def brightest(shares: Floats) -> float:
        """The top of a colour scale for (T+1, cells). A tight start would black out the rest."""
        most, later = float(shares.max()), float(shares[max(len(shares) // 5, 1) :].max())
        return most if most < 1.5 * later else later

    def cells(self, points: Floats) -> Ints:
        """The cell of each of a particle game's states (..., d); the nearest, if it is outside."""
        cells, stride = np.zeros(points.shape[:-1], dtype=np.intp), 1
        for axis, ((low, high), size) in enumerate(
            zip(self.bounds, self.walls.shape[::-1], strict=False)
        ):
            position = (points[..., axis] - low) / (high - low) * size
            cells += stride * position.clip(0, size - 1).astype(np.intp)
            stride *= size
        return cells

    def shows(self, points: Floats) -> NDArray[np.bool_]:
        """Whether each of a particle game's states (..., d) lies in the picture."""
        low, high = self.bounds.T
        slack = 1e-6 * (high - low)
        drawn = points[..., : len(low)]
        return ((drawn >= low - slack) & (drawn <= high + slack)).all(axis=-1)

    def shares(self, mean_field: Any) -> Floats:
        """(N, T+1, cells): each population's share in each cell. Players outside are left out."""
        if not isinstance(mean_field, Rollout):
            return mean_field.states
        states = mean_field.states
        counts = np.empty((*states.shape[:2], self.walls.size))
        for index in np.ndindex(states.shape[:2]):
            players = states[index]
            counts[index] = np.bincount(self.cells(players), self.shows(players), self.walls.size)
        return counts / states.shape[2]


def layout_of(rules: AnyRules, mean_field: Any) -> Layout:
    """Where a particle game's states have no bound, the picture is fitted to `mean_field`."""
    game = rules.game
    names = {key: declared(game, key, ()) for key in ("population_names", "action_names")}
    if not isinstance(rules, ParticleRules):
        if (grid := rules.grid) is None:
            return Layout(np.zeros((1, rules.n_states), dtype=bool), **names)
        moves = np.array(grid.moves if len(grid.moves) == rules.n_actions else np.zeros((0, 2)))
        return Layout(grid.walls, grid.bars, grid.wraps, moves, **names)
    space, drawn = rules.game.state_space, min(rules.dim, 2)
    seen = np.quantile(mean_field.thinned(1000).states[..., :drawn], [0.001, 0.999], axis=(0, 1, 2))
    landmarks = declared(game, "landmarks", np.zeros((0, rules.dim)))[:, :drawn]
    # The picture grows to take in a landmark nearby. A far one would shrink the crowd to a dot.
    reach = seen[1] - seen[0]
    is_near = ((landmarks >= seen[0] - reach) & (landmarks <= seen[1] + reach)).all(axis=1)
    points = np.vstack([seen, landmarks[is_near]])
    seen = np.array([points.min(axis=0), points.max(axis=0)])
    margin = 0.1 * (seen[1] - seen[0]) + (seen[1] == seen[0])
    fitted = np.column_stack([seen[0] - margin, seen[1] + margin])
    given = np.column_stack([space.low[:drawn], space.high[:drawn]]).astype(float)
    is_usable = is_bounded(given) & (given[:, :1] < given[:, 1:])
    walls = np.zeros((1, _LINE_CELLS) if drawn == 1 else (_PLANE_CELLS,) * 2, dtype=bool)
    bare = Layout(walls, bounds=np.where(is_usable, given, fitted))
    marks = bare.cells(landmarks[bare.shows(landmarks)])
    return Layout(walls, marks, declared(game, "wraps", False), bounds=bare.bounds, **names)
