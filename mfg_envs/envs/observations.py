"""The observations of a tabular game.

Each kind is called with a time and states (n,), and returns an array (n, `size`) within `bounds`.
"""

from collections.abc import Iterator

import numpy as np

from mfg_envs.envs.task import Observations
from mfg_envs.grids.grid import Grid
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.frozen import FrozenGame
from mfg_envs.tabular.tree import ScenarioTree, conditional

# Rewards are observed at each of the next LOOKAHEAD steps. Two averages follow: one over the SOON
# steps from then on, and one over all the steps from then on.
LOOKAHEAD = 3
SOON = 6
# The radius of the window around the player, in moves.
LINE_RADIUS = 4
PLANE_RADIUS = 2
# The two averages are also observed farther off: in each direction, over these ranges of cells.
FAR_RANGES = ((2, 4), (4, 8), (8, 16))


class StateRewards:
    """The reward of each state under a frozen mean field, averaged over the allowed actions.

    Attributes:
        mean: The population's mean state reward, (T+1, X). At time T it is the mean final reward.
            It differs between states only if they belong to different scenarios.
        centred: The state rewards minus that mean, (T+1, X).
        by_action: What each action adds to its state's reward, (T, X, A).
        n_times: The number of times that have a reward: T, or T+1 with a final reward.
        local_scale: The typical effect of one choice on a reward. It is the root mean square of
            the differences between actions, and between neighbouring states.
        global_scale: The standard deviation of the state rewards over the population, or the
            local scale if that is larger.
    """

    def __init__(self, frozen: FrozenGame, population: int) -> None:
        rules = frozen.rules
        rewards = frozen.rewards[population]
        final = frozen.final[population]
        allowed = rules.mask(population)
        if allowed is None:
            by_state = rewards.mean(axis=-1)
            self.by_action = rewards - by_state[..., None]
        else:
            by_state = rewards.sum(axis=-1) / allowed.sum(axis=-1)
            self.by_action = (rewards - by_state[..., None]) * allowed
        mass = frozen.mean_field.states[population]
        acting = mass[: rules.horizon]
        table = np.vstack([by_state, final])
        by_block = len(table), len(rules.tree), -1
        shares = conditional(np.vstack([acting, mass[-1]]).reshape(by_block), 2)
        means = (shares * table.reshape(by_block)).sum(axis=-1)
        self.mean = means.repeat(shares.shape[-1], axis=1)
        self.centred = table - self.mean
        mean_square = (acting * (self.by_action**2).mean(axis=-1)).sum() / rules.horizon

        self.n_times = rules.horizon + rules.has_final_reward
        mass = mass[: self.n_times]
        centred = self.centred[: self.n_times]
        variance = (mass * centred**2).sum() / self.n_times
        if rules.grid is None:  # any state may neighbour any other
            mean_square += variance
        else:
            for neighbours in rules.tree.tiled(rules.grid.destinations).T:
                # A pair of cells is weighted by the smaller of their masses.
                weight = np.minimum(mass, mass[:, neighbours]) / self.n_times
                difference = centred[:, neighbours] - centred
                mean_square += (weight * difference**2).sum() / (len(rules.grid.moves) - 1)
        self.local_scale = float(np.sqrt(mean_square)) if mean_square > 1e-18 else 1.0
        self.global_scale = max(float(np.sqrt(variance)), self.local_scale)


class OneHot:
    """The state and then the time, each one-hot. With no times, it is the state alone."""

    bounds = (0.0, 1.0)

    def __init__(self, n_times: int, n_states: int) -> None:
        self._n_states = n_states
        self.size = n_states + n_times

    def __call__(self, t: int, states: Ints) -> Observations:
        observations = np.zeros((len(states), self.size), dtype=np.float32)
        observations[np.arange(len(states)), states] = 1
        observations[:, self._n_states :][:, t : t + 1] = 1
        return observations


class CrowdAware:
    """The time, and the present and future rewards that the mean field implies near the player.

    With common noise, a future reward is its expectation, given what is known at present.
    """

    bounds = (-5.0, 5.0)
    # If all of a game's observations have at most this many numbers, each is computed only once.
    _CACHE_LIMIT = 2**24

    def __init__(self, rewards: StateRewards, grid: Grid | None, tree: ScenarioTree) -> None:
        self._rewards = rewards
        self._tree = tree
        self._grid = grid
        self._horizon, self._n_states, _ = rewards.by_action.shape
        # The log term gives an empty cell a reward of about 57, which would swamp any average.
        clipped = np.clip(rewards.centred, -4 * rewards.global_scale, 8 * rewards.global_scale)
        if len(tree) > 1:  # from here on, each scenario has a block of its own at all times
            clipped = np.hstack(list(tree.by_scenario(clipped[None])[:, 0]))
        self._padded = np.pad(clipped, ((0, LOOKAHEAD + SOON + 1), (0, 0)))
        self._to_go = np.cumsum(self._padded[::-1], axis=0)[::-1]  # summed from each time on
        if grid is not None:
            self._window = tree.tiled(grid.window(LINE_RADIUS if grid.is_line else PLANE_RADIUS))
            self._rays = tree.tiled(grid.beams(FAR_RANGES[-1][1]))
            self._destinations = tree.tiled(grid.destinations)
        self.size = self._compute(0, np.zeros(1, dtype=int)).shape[1]
        self._use_cache = self.size * self._n_states * self._horizon <= self._CACHE_LIMIT
        self._cache: dict[int, Observations] = {}

    def __call__(self, t: int, states: Ints) -> Observations:
        if not self._use_cache:
            return self._compute(t, states)
        if t not in self._cache:
            self._cache[t] = self._compute(t, np.arange(self._n_states))
        return self._cache[t][states]

    def _channels(self, t: int) -> Floats:
        """(channel, X): the rewards now and at each next step, and then the two averages."""
        after = t + LOOKAHEAD + 1
        soon = (self._to_go[after] - self._to_go[after + SOON]) / SOON
        later = self._to_go[after] / max(self._rewards.n_times - after, 1)
        channels = np.vstack([self._padded[t:after], soon, later])
        if len(self._tree) == 1:
            return channels
        by_scenario = channels.reshape(len(channels), len(self._tree), -1)
        return self._tree.expectations(t, by_scenario).reshape(channels.shape)

    def _clock(self, left: int) -> list[float]:
        return [2 * left / self._horizon - 1, *(left == k for k in range(1, LOOKAHEAD + 1))]

    def _compute(self, t: int, states: Ints) -> Observations:
        rewards = self._rewards
        channels = self._channels(t)
        left = self._horizon - t
        actions = rewards.by_action[min(t, self._horizon - 1), states] * (left > 0)
        parts = [np.tile(self._clock(left), (len(states), 1)), actions / rewards.local_scale]
        if self._grid is None:
            parts.append(channels[:, states].T / rewards.global_scale)
            parts.append(states[:, None] == np.arange(self._n_states))
        else:
            parts.extend(self._surroundings(self._grid, channels, states, left / self._horizon))
        return np.clip(np.hstack(parts), *self.bounds).astype(np.float32)

    def _surroundings(
        self, grid: Grid, channels: Floats, states: Ints, share_left: float
    ) -> Iterator[np.ndarray]:
        """Yield blocks of columns: the mean reward nearby, differences from it, and the walls."""
        scale = self._rewards.local_scale
        window = channels[1:, self._window[states]]  # (channel, n, cell)
        nearby = window[:, :, : len(grid.moves)].mean(axis=-1)  # over the cells within one move
        absolute = np.vstack([channels[0, states], nearby, nearby[-1] * share_left])
        yield absolute.T / self._rewards.global_scale
        yield from (window - nearby[..., None]) / scale
        rays = channels[1:][-2:, self._rays[states]] - nearby[-2:, :, None, None]
        for near, far in FAR_RANGES:
            yield from rays[..., near:far].mean(axis=-1) / (scale * np.sqrt(near))
        if not grid.wraps or grid.walls.any():
            yield self._destinations[states] == states[:, None]  # which moves are blocked
        if len(self._tree) > 1:
            yield states[:, None] // grid.walls.size == np.arange(len(self._tree))


class StationaryCrowdAware(CrowdAware):
    """The crowd-aware observation without a clock, since every step has the same rewards."""

    def _channels(self, t: int) -> Floats:
        return self._padded[[0, 0]]

    def _clock(self, left: int) -> list[float]:
        return []
