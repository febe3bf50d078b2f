"""A player's problem in a tabular game, and two of its kinds of observation.

An observer is called with a time and states (n,), and returns an array (n, `size`) within `bounds`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mfg_envs.core.layout import Layout, render
from mfg_envs.core.task import Frame, Observations, Task
from mfg_envs.declared import declared, episode_length
from mfg_envs.names import lookup
from mfg_envs.parallel import count_steps
from mfg_envs.tabular.checked import CheckedGame, ScenarioTree, conditional
from mfg_envs.tabular.frozen import FrozenGame, checked_mean_field, freeze, induce, policy_of
from mfg_envs.tabular.game import Game, MeanField, checked_game
from mfg_envs.tabular.grid import Grid
from mfg_envs.tabular.kernel import RowSampler
from mfg_envs.tabular.population import PopulationObserver
from mfg_envs.tabular.stationary import checked_tabular_game
from mfg_envs.validation import Floats, InputError, Ints, Mask, overflow, whole

OBSERVATIONS = ("crowd-aware", "one-hot", "population")
# The typical effect of one choice on a shaped reward. It keeps the returns of a few dozen steps
# near one, which is the size of a fresh network's outputs.
SHAPED_SCALE = 0.1
# Rewards are observed at each of the next LOOKAHEAD steps. Two averages follow: one over the SOON
# steps from then on, and one over all the steps from then on.
LOOKAHEAD = 3
SOON = 6
# The radius of the window around the player, in moves.
LINE_RADIUS = 4
PLANE_RADIUS = 2
# The two averages are also observed farther off: in each direction, over these ranges of cells.
FAR_RANGES = ((2, 4), (4, 8), (8, 16))


class TabularTask(Task[Ints]):
    """The task of a tabular game, whose states are indices (players,).

    In a stationary game every step is like that of time 0, and an episode is truncated.

    It may hold several *problems*, each of which is a frozen mean field and a population. The
    players of a batch face them in turn.
    """

    def __init__(
        self, game: Game, mean_field: object, population: int, observation: str | None
    ) -> None:
        self.game = checked_game(game)
        self.population = whole(population, "population", 0, game.n_populations - 1)
        self._observation = lookup(observation or OBSERVATIONS[0], OBSERVATIONS, "observation")
        self._structure: object = None  # what must not change while the env lives
        self.set_mean_field(mean_field)
        size = self._observer.size + (game.n_actions if self.is_masked else 0)
        self.observation_space = spaces.Box(*self._observer.bounds, (size,), np.float32)
        self.action_space = spaces.Discrete(game.n_actions)

    def set_mean_field(self, mean_field: object) -> None:
        game = checked_tabular_game(self.game)
        structure = game.is_stationary, game.policy_shape, game.allowed is None
        if self._structure not in (None, structure):
            raise InputError("the game's horizon or mask has changed: make a new env")
        with np.errstate(over="ignore", invalid="ignore"):
            frozen = freeze(game, checked_mean_field(game, mean_field))
        rewards = self._hold([(frozen, self.population)])[0]
        self._structure = structure
        self._frozen = frozen
        self.is_masked = game.allowed is not None
        self.horizon = episode_length(self.game)
        self.discount = game.discount
        self._has_actions = mean_field is None or isinstance(mean_field, MeanField)
        self.is_truncated = game.is_stationary
        self._observer: OneHot | CrowdAware | PopulationObserver
        if self._observation == "population":
            self._observer = PopulationObserver(game)
        elif self._observation == "one-hot":
            self._observer = OneHot(0 if game.is_stationary else game.n_times, game.n_states)
        else:
            observer = StationaryCrowdAware if game.is_stationary else CrowdAware
            self._observer = observer(rewards, game.grid, game.tree)

    def freeze_many(self, games: Sequence[FrozenGame]) -> None:
        """Hold each population's problem in all the `games`, for the observation "population"."""
        self._hold([(frozen, i) for frozen in games for i in range(self.game.n_populations)])

    def _hold(self, problems: Sequence[tuple[FrozenGame, int]]) -> list["StateRewards"]:
        """Stack the tables of the `problems` along a first axis."""
        with np.errstate(over="ignore", invalid="ignore"):
            tables = [StateRewards(*problem) for problem in problems]
        if not np.isfinite([(r.global_scale, r.local_scale, r.mean.sum()) for r in tables]).all():
            raise overflow()
        self._mean = np.array([rewards.mean for rewards in tables])
        self._centred = np.array([rewards.centred for rewards in tables])
        self._scale = SHAPED_SCALE / np.mean([rewards.local_scale for rewards in tables])
        self._populations = np.array([i for _, i in problems])
        self._shares = np.array([frozen.mean_field.states for frozen, _ in problems])
        self._rewards = np.array([frozen.rewards[i] for frozen, i in problems])
        self._final = np.array([frozen.final[i] for frozen, i in problems])
        self._start = RowSampler(np.array([frozen.starts[i] for frozen, i in problems]))
        self._kernels = [frozen.kernels[i] for frozen, i in problems]
        if problems[0][0].game.fixed_kernels is not None:  # each population's are then enough
            del self._kernels[self.game.n_populations :]
        return tables

    def _problems_of(self, players: int) -> Ints:
        return np.arange(players) % len(self._populations)

    def freeze_own_play(self, policy: Floats) -> None:
        """Freeze the mean field in which this population follows `policy` (T, X, A)."""
        policies = self._frozen.policy.copy()
        policies[self.population] = policy
        self.set_mean_field(induce(self._frozen.game, policies))

    def _table_time(self, t: int) -> int:
        """Return the index of time `t` in the game's tables."""
        return 0 if self.is_truncated else t

    def population_policy(self) -> Floats | None:
        if not self._has_actions:
            return None
        allowed = self._frozen.game.mask(self.population)
        return policy_of(self._frozen.mean_field.occupancy[self.population], allowed)

    def start(self, players: int, rng: Generator) -> Ints:
        return self._start(self._problems_of(players), rng.random(players))

    def mask(self, t: int, states: Ints) -> Mask:
        t = self._table_time(t)
        allowed = self._frozen.game.allowed
        if allowed is None or t == self.horizon:
            return super().mask(t, states)
        return allowed[self._populations[self._problems_of(len(states))], t, states]

    def observe(self, t: int, states: Ints) -> Observations:
        if isinstance(self._observer, PopulationObserver):
            k = self._problems_of(len(states))
            observations = self._observer(t, self._shares[:, :, t], k, self._populations[k], states)
        else:
            observations = self._observer(self._table_time(t), states)
        return np.hstack([observations, self.mask(t, states)]) if self.is_masked else observations

    def step(self, t: int, states: Ints, actions: Ints, rng: Generator) -> tuple[Ints, Floats]:
        t = self._table_time(t)
        if self.is_masked:
            is_allowed = self.mask(t, states)[np.arange(len(states)), actions]
            if not is_allowed[player := is_allowed.argmin()]:
                raise InputError(
                    f"action {actions[player]} is forbidden at time {t}, state {states[player]}. "
                    'Choose by info["action_mask"], or make the env with on_forbidden="resample"'
                )
        count_steps(len(states))
        uniforms = rng.random(len(states))
        next_states = np.empty_like(states)
        for first, kernels in enumerate(self._kernels):
            some = slice(first, None, len(self._kernels))
            next_states[some] = kernels[t].sample(states[some], actions[some], uniforms[some])
        k = self._problems_of(len(states))
        rewards = self._rewards[k, t, states, actions]
        if t == self.horizon - 1:
            rewards = rewards + self.discount * self._final[k, next_states]
        return next_states, rewards

    def shaped_rewards(self, t: int, states: Ints, after: Ints, rewards: Floats) -> Floats:
        """Apply potential-based reward shaping (Ng et al., 1999).

        The potential is the state's centred reward, so an action is credited at once with the
        reward of the state that it leads to. The population's mean reward at that time is
        subtracted as a baseline, and the result is scaled by the typical effect of one choice.
        """
        k = self._problems_of(len(states))
        t = self._table_time(t)
        if t == self.horizon - 1:  # the final reward is in `rewards`, and only needs centring
            next_potential = -self._mean[k, -1, after]
        else:
            next_potential = self._centred[k, self._table_time(t + 1), after]
        shaping = self.discount * next_potential - self._centred[k, t, states]
        return (rewards - self._mean[k, t, states] + shaping) * self._scale

    def render(self, mode: str, t: int, state: int) -> Frame:
        walls = tabular_layout(self._frozen.game).walls
        scenario, cell = divmod(int(state), walls.size)
        shares = self._frozen.game.tree.distributions(self._frozen.mean_field.states)[scenario]
        has_clock = not self.is_truncated
        return render(mode, walls, shares, self._table_time(t), cell, has_clock)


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
        game = frozen.game
        rewards = frozen.rewards[population]
        final = frozen.final[population]
        allowed = game.mask(population)
        if allowed is None:
            by_state = rewards.mean(axis=-1)
            self.by_action = rewards - by_state[..., None]
        else:
            by_state = rewards.sum(axis=-1) / allowed.sum(axis=-1)
            self.by_action = (rewards - by_state[..., None]) * allowed
        mass = frozen.mean_field.states[population]
        acting = mass[: game.horizon]
        table = np.vstack([by_state, final])
        by_block = len(table), len(game.tree), -1
        shares = conditional(np.vstack([acting, mass[-1]]).reshape(by_block), 2)
        means = (shares * table.reshape(by_block)).sum(axis=-1)
        self.mean = means.repeat(shares.shape[-1], axis=1)
        self.centred = table - self.mean
        mean_square = (acting * (self.by_action**2).mean(axis=-1)).sum() / game.horizon

        self.n_times = game.horizon + game.has_final_reward
        mass = mass[: self.n_times]
        centred = self.centred[: self.n_times]
        variance = (mass * centred**2).sum() / self.n_times
        if game.grid is None:  # any state may neighbour any other
            mean_square += variance
        else:
            for neighbours in game.tree.tiled(game.grid.destinations).T:
                # A pair of cells is weighted by the smaller of their masses.
                weight = np.minimum(mass, mass[:, neighbours]) / self.n_times
                difference = centred[:, neighbours] - centred
                mean_square += (weight * difference**2).sum() / (len(game.grid.moves) - 1)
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


def tabular_layout(checked: CheckedGame, mean_field: object = None) -> Layout:
    """Return how the game is drawn: as its grid, or else as a line of states."""
    grid = checked.grid
    if grid is None:
        return Layout(np.zeros((1, checked.n_states // len(checked.tree)), dtype=bool))
    moves = np.array(grid.moves if len(grid.moves) == checked.n_actions else np.zeros((0, 2)))
    bars = np.concatenate([declared(game, "grid").bars for game in checked.scenario_games])
    return Layout(grid.walls, np.array(list(dict.fromkeys(bars)), dtype=int), grid.wraps, moves)
