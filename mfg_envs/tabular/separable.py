"""Games whose reward is a part for the state plus a part for the action, and such games on a grid.

Solvers are quicker if a function of the game ignores the mean field, which `without_crowd` finds
out. Comparing results on a few mean fields is unsafe: congestion that begins above some density
would go unseen. Instead, the function gets a proxy object that records any use at all.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs import validation
from mfg_envs.declared import declared
from mfg_envs.tabular.game import Game, require_size
from mfg_envs.tabular.grid import Grid
from mfg_envs.tabular.kernel import Matrix
from mfg_envs.validation import Finite, Floats, InputError, Ints, Share, floats, number, validated

T = TypeVar("T")
LOG_FLOOR = 1e-25


class SeparableGame(Game):
    """A game whose reward is a part for the state plus a part for the action.

    The reward of population i is::

        r_i(x, a) = state_reward + action_reward - crowd_aversion * log mu_i(x) + sum_j R_ij mu_j(x)

    Subclass it, and write `transition` and one or both of `state_reward` and `action_reward`. The
    reward depends on the mean field only through its states. The rewards of all times are therefore
    computed in one call, and solvers can drop the action axis. A subclass that overrides `reward`
    itself is treated as any other `Game`.

    Args:
        crowd_aversion: The weight of `-log mu_i(x)`.
        reward_matrix: The matrix R, (N, N). `R[i, j]` is what population i earns per unit of
            population j in its state.
        **others: The arguments of `Game`.
    """

    @validated
    def __init__(
        self, *, crowd_aversion: Finite = 0.0, reward_matrix: ArrayLike | None = None, **others: Any
    ) -> None:
        super().__init__(**others)
        self.crowd_aversion = crowd_aversion
        self.reward_matrix = _optional_matrix(reward_matrix, self.n_populations)

    def state_reward(self, t: Ints, states: Floats) -> ArrayLike:
        """Return the reward for being in each state, at K times at once.

        If this method never reads `states`, the `newton` solver and the reference method get exact
        derivatives, and `finite_player_regret` is far quicker.

        Args:
            t: The times, as a column (K, 1).
            states: The state distributions at those times, (N, K, X).

        Returns:
            An array that broadcasts to (N, K, X).
        """
        return 0.0

    def action_reward(self) -> ArrayLike:
        """Return the reward for each action, (A,)."""
        return np.zeros(self.n_actions)

    def reward(self, t: int, crowd: Floats, population: int) -> Floats:
        parts = RewardParts(self, np.array([t]))
        return parts.by_state(crowd.sum(axis=-1)[:, None])[population].T + parts.by_action

    def reward_derivative(
        self, t: int, crowd: Floats, population: int, direction: Floats
    ) -> Floats | None:
        parts = reward_parts(self, np.array([t]))
        if parts is None or not parts.is_local:
            return None
        change = direction.sum(axis=-1)
        derivative = parts.crowding_slopes(crowd[population].sum(axis=-1)) * change[population]
        if parts.interaction is not None:
            derivative += parts.interaction[population] @ change
        return np.broadcast_to(derivative[:, None], crowd.shape[1:])


class GridGame(SeparableGame):
    """A separable game whose players walk on a grid. Subclass it, and write `state_reward`.

    Each step makes the chosen move, which a random move may then follow.

    Args:
        grid: A grid from `Grid.ring`, `Grid.square` or `Grid.from_map`. Its moves are the actions.
        initial: The initial distribution, (X,) for all populations or (N, X). By default it is
            uniform over the map's start cells, or else over all cells.
        n_populations: The number of populations N. By default it is the number of rows of
            `reward_matrix` or `initial`.
        noise: The probability that a random move follows the chosen one.
        move_cost: The cost of every action except staying.
        **others: `horizon`, and any other argument of `SeparableGame` or `Game`.
    """

    @validated
    def __init__(
        self,
        grid: Grid,
        *,
        initial: ArrayLike | None = None,
        n_populations: int | None = None,
        noise: Share = 0.0,
        move_cost: Finite = 0.0,
        **others: Any,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be an mfg_envs.Grid, not {validation.brief(grid)}")
        if n_populations is None:
            sources = others.get("reward_matrix"), initial
            tables = (floats(source, "initial or reward_matrix") for source in sources)
            n_populations = next((len(table) for table in tables if table.ndim == 2), 1)
        require_size(n_populations, others.get("horizon", 1), *grid.destinations.shape)
        given = grid.starts(n_populations) if initial is None else initial
        start = _start(grid, given, n_populations)
        names = ("left", "stay", "right") if grid.is_line else ("stay", "+x", "+y", "-y", "-x")
        others.setdefault("action_names", names)
        super().__init__(initial=start, n_actions=len(grid.moves), grid=grid, **others)
        self.grid = grid
        self.noise = noise
        self.move_cost = move_cost

    def action_reward(self) -> Floats:
        return -number(self.move_cost, "move_cost") * (np.arange(self.n_actions) != self.grid.stay)

    def transition(self, t: int, crowd: Floats, population: int) -> Matrix:
        return self.grid.transition(self.noise)


def _start(grid: Grid, initial: ArrayLike, populations: int) -> Floats:
    """Check `initial` against the grid, and return it as (N, X). A single row is repeated."""
    name = "the initial distribution"
    rows = floats(initial, name)
    if rows.shape == (grid.walls.size,):
        rows = np.tile(rows, (populations, 1))
    axes = {"population": populations, "state": grid.walls.size}
    rows = validation.distributions(rows, name, axes)
    in_wall = rows.any(axis=0) & grid.walls.ravel()
    if in_wall.any():
        raise InputError(f"{name} has mass in a wall, at state {in_wall.argmax()}")
    return rows


def checked_reward_matrix(reward_matrix: ArrayLike, populations: int | None = None) -> Floats:
    """Return a checked copy, (N, N). If `populations` is None, any N above zero will do."""
    matrix = floats(reward_matrix, "reward_matrix").copy()
    size = populations or len(np.atleast_1d(matrix))
    if size == 0 or matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(
            f"reward_matrix must be square and finite, with a row for each population; "
            f"it has shape {matrix.shape}"
        )
    return matrix


def _optional_matrix(reward_matrix: ArrayLike | None, populations: int) -> Floats | None:
    return None if reward_matrix is None else checked_reward_matrix(reward_matrix, populations)


class RewardParts:
    """The parts of a separable game's reward at the `times` (K,), checked.

    Attributes:
        by_action: The reward for each action, (A,).
        aversion: The game's `crowd_aversion`.
        interaction: The game's `reward_matrix`.
        is_local: Whether the mean field enters only through `aversion` and `interaction`. If so, a
            reward depends only on the mass in the player's own state, with exact derivatives.
    """

    def __init__(self, game: SeparableGame, times: Ints) -> None:
        self._game = game
        self._times = validation.read_only(times[:, None])
        self._shape = game.n_populations, len(times), game.n_states
        self.aversion = number(game.crowd_aversion, "crowd_aversion")
        self.interaction = _optional_matrix(game.reward_matrix, game.n_populations)
        self.by_action = floats(game.action_reward(), "the action reward").copy()
        if self.by_action.shape != (game.n_actions,) or not np.isfinite(self.by_action).all():
            raise InputError(f"the action reward must be {game.n_actions} finite numbers")
        fixed = without_crowd(lambda states: game.state_reward(self._times, states))
        self._fixed = None if fixed is None else self._checked(fixed).copy()
        self.is_local = fixed is not None

    def _checked(self, value: object) -> Floats:
        table = floats(value, "the state reward")
        try:
            full = np.broadcast_to(table, self._shape)
        except ValueError:
            raise InputError(
                f"the state reward has shape {table.shape}, which does not broadcast to "
                f"{self._shape}: (population, time, state)"
            ) from None
        if not np.isfinite(table).all():
            i, k, x = np.argwhere(~np.isfinite(full))[0]
            place = f"time {self._times[k, 0]}, population {i}, state {x}"
            raise InputError(f"the state reward at {place} is NaN or infinite")
        return table

    def by_state(self, states: Floats) -> Floats:
        """Return the reward for being in each state. `states` and the result are (N, K, X)."""
        rewards = states + LOG_FLOOR
        np.log(rewards, out=rewards)
        rewards *= -self.aversion
        if self._fixed is None:
            given = self._game.state_reward(self._times, validation.read_only(states))
            rewards += self._checked(given)
        else:
            rewards += self._fixed
        if self.interaction is not None:
            rewards += (self.interaction @ states.reshape(len(states), -1)).reshape(states.shape)
        return rewards

    def crowding_slopes(self, states: Floats) -> Floats:
        """Return the log term's derivative with respect to the population's own `states`."""
        return -self.aversion / (states + LOG_FLOOR)


def reward_parts(game: Game, times: Ints) -> RewardParts | None:
    """Return the parts of the game's reward at `times` (K,), or None if it is not separable."""
    if getattr(game.reward, "__func__", None) is SeparableGame.reward:  # and not overridden
        return RewardParts(cast(SeparableGame, game), times)
    make_parts = declared(game, "reward_parts")
    return make_parts and make_parts(times)


_OPERATORS = ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow")
_SPECIAL_METHODS = (
    *("getattribute", "getitem", "iter", "len", "bool", "float", "neg", "abs"),
    *("lt", "le", "eq", "ne", "gt", "ge"),
    *_OPERATORS,
    *(f"r{operator}" for operator in _OPERATORS),
)


def _record_use(probe: object, *_: object) -> NoReturn:
    object.__getattribute__(probe, "uses").append(True)
    raise LookupError("the crowd was read")


_Probe = type("Crowd", (), {f"__{name}__": _record_use for name in _SPECIAL_METHODS})


def without_crowd(function: Callable[[Any], T]) -> T | None:
    """Return what `function(crowd)` gives if it never looks at `crowd`, and None if it does."""
    uses: list[bool] = []
    probe = _Probe()
    probe.uses = uses
    try:
        result = function(probe)
    except Exception:  # if the function has a bug, it will raise again on a real mean field
        return None
    return None if uses or result is probe else result


def reads_crowd(function: Callable[[Any], object]) -> bool:
    return without_crowd(lambda crowd: [function(crowd)]) is None
