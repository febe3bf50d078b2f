"""What a player sees."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from mfg_envs.envs.task import Observations
from mfg_envs.grids.grid import Grid
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.frozen import FrozenGame

# Rewards are shown for each of the next few steps, then averaged over the steps soon after, and
# then averaged over all that remain.
LOOKAHEAD, SOON = 3, 6
LINE_RADIUS, PLANE_RADIUS = 4, 2
# The two averages are also shown farther off: in each direction, over these ranges of cells.
FAR = ((2, 4), (4, 8), (8, 16))
BOUND = 5.0


class StateRewards:
    """The reward of each state under a frozen crowd, averaged over the allowed actions.

    Attributes:
        level: (T+1,), the crowd's mean of it. At T, both are of the final reward.
        centred: (T+1, X), less that mean.
        by_action: (T, X, A), what each action adds.
        paid: how many times pay anything: T, or T+1 with a final reward.
        spread: its standard deviation over the crowd.
        contrast: the typical difference that one choice makes to a reward.
    """

    def __init__(self, frozen: FrozenGame, population: int) -> None:
        rules, rewards, final = frozen.rules, frozen.rewards[population], frozen.final[population]
        grid, allowed, states = rules.grid, rules.mask(population), frozen.mean_field.states
        if allowed is None:
            by_state = rewards.mean(axis=-1)
            self.by_action = rewards - by_state[..., None]
        else:
            by_state = rewards.sum(axis=-1) / allowed.sum(axis=-1)
            self.by_action = (rewards - by_state[..., None]) * allowed
        crowd, last = states[population, :-1], states[population, -1]
        self.level = np.append((crowd * by_state).sum(axis=-1), last @ final)
        centred = by_state - self.level[:-1, None]
        self.centred = np.vstack([centred, final - self.level[-1]])
        self.paid = len(crowd) + rules.has_final_reward
        choice = (crowd * (self.by_action**2).mean(axis=-1)).sum() / len(crowd)
        if rules.has_final_reward:
            crowd, centred = states[population], self.centred
        variance = (crowd * centred**2).sum() / len(crowd)
        if grid is None:
            choice += variance
        else:
            for neighbours in grid.destinations.T:  # pairs count as much as their emptier cell
                weight = np.minimum(crowd, crowd[:, neighbours]) / len(crowd)
                difference = centred[:, neighbours] - centred
                choice += (weight * difference**2).sum() / (len(grid.moves) - 1)
        self.contrast = float(np.sqrt(choice)) if choice > 1e-18 else 1.0
        self.spread = max(float(np.sqrt(variance)), self.contrast)


class Observer(Protocol):
    """Turns a time and states (n,) into observations (n, size), all within `bounds`."""

    size: int
    bounds: tuple[float, float]

    def __call__(self, t: int, states: Ints) -> Observations: ...


class OneHot:
    """The state, then the time, each one-hot."""

    bounds = (0.0, 1.0)

    def __init__(self, horizon: int, n_states: int) -> None:
        self._n_states = n_states
        self.size = n_states + horizon + 1

    def __call__(self, t: int, states: Ints) -> Observations:
        observations = np.zeros((len(states), self.size), dtype=np.float32)
        observations[np.arange(len(states)), states] = 1
        observations[:, self._n_states + t] = 1
        return observations


class CrowdAware:
    """The rewards that the frozen crowd implies near the player, now and soon, and the time."""

    bounds = (-BOUND, BOUND)
    # Observations of a game with fewer numbers than this in all are computed once and kept.
    _CACHE_LIMIT = 2**24

    def __init__(self, rewards: StateRewards, grid: Grid | None) -> None:
        self._rewards, self._grid = rewards, grid
        self._horizon, self._n_states, _ = rewards.by_action.shape
        # An empty cell pays about 57, which would swamp every average that it enters.
        shown = np.clip(rewards.centred, -4 * rewards.spread, 8 * rewards.spread)
        self._ahead = np.pad(shown, ((0, LOOKAHEAD + SOON + 1), (0, 0)))
        self._totals = np.cumsum(self._ahead[::-1], axis=0)[::-1]  # from each time to the end
        if grid is not None:
            self._window = grid.window(LINE_RADIUS if grid.is_line else PLANE_RADIUS)
            self._beams = grid.beams(FAR[-1][1])
        self.size = self._compute(0, np.zeros(1, dtype=int)).shape[1]
        self._cached = self.size * self._n_states * self._horizon <= self._CACHE_LIMIT
        self._tables: dict[int, Observations] = {}

    def __call__(self, t: int, states: Ints) -> Observations:
        if not self._cached:
            return self._compute(t, states)
        if t not in self._tables:
            self._tables[t] = self._compute(t, np.arange(self._n_states))
        return self._tables[t][states]

    def _layers(self, t: int) -> Floats:
        """(LOOKAHEAD + 3, X): the rewards now, at each next step, soon, and later."""
        after = t + LOOKAHEAD + 1
        soon = (self._totals[after] - self._totals[after + SOON]) / SOON
        later = self._totals[after] / max(self._rewards.paid - after, 1)
        return np.vstack([self._ahead[t:after], soon, later])

    def _compute(self, t: int, states: Ints) -> Observations:
        rewards, left, layers = self._rewards, self._horizon - t, self._layers(t)
        actions = rewards.by_action[min(t, self._horizon - 1), states] * (left > 0)
        clock = [2 * left / self._horizon - 1, *(left == k for k in range(1, LOOKAHEAD + 1))]
        parts = [np.tile(clock, (len(states), 1)), actions / rewards.contrast]
        if self._grid is None:
            parts.append(layers[:, states].T / rewards.spread)
            parts.append(states[:, None] == np.arange(self._n_states))
        else:
            parts.extend(self._surroundings(self._grid, layers, states, left / self._horizon))
        return np.clip(np.hstack(parts), -BOUND, BOUND).astype(np.float32)

    def _surroundings(
        self, grid: Grid, layers: Floats, states: Ints, share_left: float
    ) -> Iterator[np.ndarray]:
        """Columns (n, any): the level of rewards at the player, and differences from that level."""
        spread, contrast = self._rewards.spread, self._rewards.contrast
        around = layers[1:, self._window[states]]  # (layer, n, cell)
        level = around[:, :, : len(grid.moves)].mean(axis=-1)  # within one move
        yield np.vstack([layers[0, states], level, level[-1] * share_left]).T / spread
        yield from (around - level[..., None]) / contrast
        beams = layers[-2:, self._beams[states]] - level[-2:, :, None, None]
        for near, far in FAR:
            yield from beams[..., near:far].mean(axis=-1) / (contrast * np.sqrt(near))
        if not grid.wraps or grid.walls.any():
            yield grid.destinations[states] == states[:, None]
