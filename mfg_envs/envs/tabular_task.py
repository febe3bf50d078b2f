"""A player's problem in a tabular game."""

from typing import Any

import numpy as np
from gymnasium import spaces

from mfg_envs.envs.layout import Layout
from mfg_envs.envs.observations import CrowdAware, OneHot, StateRewards, StationaryCrowdAware
from mfg_envs.envs.rendering import render
from mfg_envs.envs.task import Frame, Observations, Task, episode_length
from mfg_envs.inputs.checks import Floats, InputError, Ints, overflow, whole
from mfg_envs.inputs.declared import declared
from mfg_envs.inputs.limits import is_infinite
from mfg_envs.inputs.names import lookup
from mfg_envs.step_counts import count_steps
from mfg_envs.tabular.forward import induce, policy_behind, policy_of
from mfg_envs.tabular.frozen import checked_mean_field, freeze
from mfg_envs.tabular.game import Game, Mask, checked_game
from mfg_envs.tabular.kernel import RowSampler
from mfg_envs.tabular.mean_field import MeanField
from mfg_envs.tabular.rules import CheckedGame
from mfg_envs.tabular.stationary import checked_tabular_game

OBSERVATIONS = ("crowd-aware", "one-hot")
# The typical effect of one choice on a shaped reward. It keeps the returns of a few dozen steps
# near one, which is the size of a fresh network's outputs.
SHAPED_SCALE = 0.1


class TabularTask(Task[Ints]):
    """The task of a tabular game, whose states are indices (players,)."""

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
        rules = checked_tabular_game(self.game)
        structure = rules.is_stationary, rules.policy_shape, rules.allowed is None
        if self._structure not in (None, structure):
            raise InputError("the game's horizon or mask has changed: make a new env")
        with np.errstate(over="ignore", invalid="ignore"):
            frozen = freeze(rules, checked_mean_field(rules, mean_field))
            rewards = StateRewards(frozen, self.population)
        if not np.isfinite([rewards.global_scale, rewards.local_scale, rewards.mean.sum()]).all():
            raise overflow()
        self._structure = structure
        self._frozen = frozen
        self._state_rewards = rewards
        self._allowed = rules.mask(self.population)
        self.is_masked = self._allowed is not None
        self.horizon = episode_length(self.game)
        self.discount = rules.discount
        self._has_actions = mean_field is None or isinstance(mean_field, MeanField)
        self._start = RowSampler(frozen.starts[[self.population]])
        self._observer = self._make_observer(rules)

    def freeze_own_play(self, policy: Floats) -> None:
        """Freeze the mean field in which this population follows `policy` (T, X, A)."""
        rules = self._frozen.rules
        policies = policy_behind(self._frozen.mean_field, rules.allowed).copy()
        policies[self.population] = policy
        self.set_mean_field(induce(rules, policies))

    def _make_observer(self, rules: CheckedGame) -> OneHot | CrowdAware:
        if self._observation == "one-hot":
            return OneHot(rules.n_times, rules.n_states)
        return CrowdAware(self._state_rewards, rules.grid, rules.tree)

    def population_policy(self) -> Floats | None:
        if not self._has_actions:
            return None
        return policy_of(self._frozen.mean_field.occupancy[self.population], self._allowed)

    def start(self, players: int, rng: np.random.Generator) -> Ints:
        return self._start(np.zeros(players, dtype=int), rng.random(players))

    def mask(self, t: int, states: Ints) -> Mask:
        if self._allowed is None or t == self.horizon:
            return super().mask(t, states)
        return self._allowed[t, states]

    def observe(self, t: int, states: Ints) -> Observations:
        observations = self._observer(t, states)
        return np.hstack([observations, self.mask(t, states)]) if self.is_masked else observations

    def step(
        self, t: int, states: Ints, actions: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        if self._allowed is not None and not self._allowed[t, states, actions].all():
            player = self._allowed[t, states, actions].argmin()
            raise InputError(
                f"action {actions[player]} is forbidden at time {t}, state {states[player]}. "
                'Choose by info["action_mask"], or make the env with on_forbidden="resample"'
            )
        count_steps(len(states))
        kernel = self._frozen.kernels[self.population][t]
        next_states = kernel.sample(states, actions, rng.random(len(states)))
        rewards = self._frozen.rewards[self.population, t, states, actions]
        if t == self.horizon - 1:
            rewards = rewards + self.discount * self._frozen.final[self.population, next_states]
        return next_states, rewards

    def shaped_rewards(self, t: int, states: Ints, next_states: Ints, rewards: Floats) -> Floats:
        """Apply potential-based reward shaping (Ng et al., 1999).

        The potential is the state's centred reward, so an action is credited at once with the
        reward of the state that it leads to. The population's mean reward at that time is
        subtracted as a baseline, and the result is scaled by the typical effect of one choice.
        """
        table = self._state_rewards
        # At the last step, the final reward is in `rewards` already and only needs centring.
        is_last = t == self.horizon - 1
        next_potential = (
            -table.mean[-1, next_states] if is_last else table.centred[t + 1, next_states]
        )
        shaping = self.discount * next_potential - table.centred[t, states]
        return (rewards - table.mean[t, states] + shaping) * (SHAPED_SCALE / table.local_scale)

    def render(self, mode: str, t: int, state: int) -> Frame:
        walls = tabular_layout(self._frozen.rules).walls
        scenario, cell = divmod(int(state), walls.size)
        shares = self._frozen.rules.tree.distributions(self._frozen.mean_field.states)[scenario]
        return render(mode, walls, shares, t, cell, has_clock=not self.is_truncated)


class StationaryTask(TabularTask):
    """Every step is like that of time 0. An episode is cut off, and could have gone on."""

    is_truncated = True

    def _make_observer(self, rules: CheckedGame) -> OneHot | CrowdAware:
        if self._observation == "one-hot":
            return OneHot(0, rules.n_states)
        return StationaryCrowdAware(self._state_rewards, rules.grid, rules.tree)

    def mask(self, t: int, states: Ints) -> Mask:
        return super().mask(0, states)

    def observe(self, t: int, states: Ints) -> Observations:
        return super().observe(0, states)

    def step(
        self, t: int, states: Ints, actions: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        return super().step(0, states, actions, rng)

    def shaped_rewards(self, t: int, states: Ints, next_states: Ints, rewards: Floats) -> Floats:
        table = self._state_rewards
        shaping = self.discount * table.centred[0, next_states] - table.centred[0, states]
        return (rewards - table.mean[0, states] + shaping) * (SHAPED_SCALE / table.local_scale)

    def render(self, mode: str, t: int, state: int) -> Frame:
        return super().render(mode, 0, state)


def tabular_task(game: Game, *arguments: Any) -> TabularTask:
    """Return the task that suits the game. The `arguments` are those of `TabularTask`."""
    is_stationary = is_infinite(getattr(game, "horizon", None))
    return (StationaryTask if is_stationary else TabularTask)(game, *arguments)


def tabular_layout(rules: CheckedGame, mean_field: object = None) -> Layout:
    """Return how the game is drawn: as its grid, or else as a line of states."""
    grid = rules.grid
    if grid is None:
        return Layout(np.zeros((1, rules.n_states // len(rules.tree)), dtype=bool))
    moves = np.array(grid.moves if len(grid.moves) == rules.n_actions else np.zeros((0, 2)))
    bars = np.concatenate([declared(game, "grid").bars for game in rules.scenario_games])
    return Layout(grid.walls, np.array(list(dict.fromkeys(bars)), dtype=int), grid.wraps, moves)
