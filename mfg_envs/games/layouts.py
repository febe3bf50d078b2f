"""What the built-in games do with their options: from `size`, `geometry` and `map` to a grid."""

from mfg_envs.names import lookup
from mfg_envs.tabular.game import require_size
from mfg_envs.tabular.grid import LINE_MOVES, PLANE_MOVES, Cell, FloorPlan, Grid
from mfg_envs.tabular.separable import GridGame
from mfg_envs.validation import MAX_STATES, InputError, whole

# These are not in the games' signatures, because `size` must be None when there is a map.
DEFAULT_SIDES = {"beach-bar-2d": 10, "chasing": 5}


class FixedOptions:
    """A mixin that forbids setting the options in `_fixed`, which only the constructor reads."""

    _fixed: tuple[str, ...] = ()

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._fixed:
            raise AttributeError(f"{name} cannot be changed: call make_game with {name}=...")
        super().__setattr__(name, value)


class BuiltInGame(FixedOptions, GridGame):
    """A grid game as `make_game` gives it."""

    _fixed = ("size", "bar", "geometry", "map", "discount")


def ring(size: int, horizon: int, bar: int, scenarios: int = 1) -> Grid:
    """Return a ring of `size` cells, for a game that has them in each of its `scenarios`."""
    states = scenarios * whole(size, "size", 2, MAX_STATES // scenarios)
    require_size(1, horizon, states, len(LINE_MOVES))
    return Grid.ring(size, bar=bar)


def plane(
    game: str,
    size: int | None,
    plan: FloorPlan | None,
    geometry: str,
    horizon: int,
    populations: int = 1,
    bar: Cell | None = None,
) -> Grid:
    """Return the grid of `plan` if there is one, and otherwise an open square or torus."""
    wraps = lookup(geometry, ("square", "torus"), "geometry") == "torus"
    if plan is not None and size is not None:
        raise InputError("give either size or map: a map has its own size")
    side = whole(DEFAULT_SIDES[game] if size is None else size, "size", 2, 2**62)
    states = side**2 if plan is None else plan.cells.size
    require_size(populations, horizon, states, len(PLANE_MOVES))
    if plan is None:
        return Grid.square(side, wraps=wraps, bar=bar)
    return Grid.from_map(plan, wraps=wraps, bar=bar)
