"""A player's problem in a tabular game."""

import numpy as np
from gymnasium import spaces

from mfg_envs.envs.layout import layout_of
from mfg_envs.envs.observations import CrowdAware, Observer, OneHot, StateRewards
from mfg_envs.envs.rendering import render
from mfg_envs.envs.task import Frame, Observations, Task
from mfg_envs.inputs.checks import Floats, InputError, Ints, overflow, whole
from mfg_envs.inputs.names import lookup
from mfg_envs.tabular.forward import policy_of
from mfg_envs.tabular.frozen import FrozenGame, checked_mean_field
from mfg_envs.tabular.game import Game, Mask, checked_game
from mfg_envs.tabular.kernel import RowSampler
from mfg_envs.tabular.mean_field import MeanField
from mfg_envs.tabular.rules import Rules

OBSERVATIONS = ("crowd-aware", "one-hot")
# Keeps returns of a few dozen steps near one, where a fresh network's outputs are.
_CONTRAST = 0.1


class TabularTask(Task):
    """States are indices, (players,)."""

    kind = "tabular"

    def __init__(
        self, game: Game, mean_field: object, population: int, observation: str | None
    ) -> None:
        self.game = checked_game(game)
        self.population = whole(population, "population", 0, game.n_populations - 1)
        self._observation = lookup(observation or OBSERVATIONS[0], OBSERVATIONS, "observation")
        self._form: object = None
        self.set_mean_field(mean_field)
        size = self._observer.size + self.is_masked * game.n_actions
        self.observation_space = spaces.Box(*self._observer.bounds, (size,), np.float32)
        self.action_space = spaces.Discrete(game.n_actions)

    def set_mean_field(self, mean_field: object) -> None:
        rules, i = Rules(self.game), self.population
        form = rules.policy_shape, rules.allowed is None
        if self._form not in (None, form):
            raise InputError("the game's horizon or mask has changed: make a new env")
        with np.errstate(over="ignore", invalid="ignore"):
            frozen = FrozenGame(rules, checked_mean_field(rules, mean_field))
            known = StateRewards(frozen, i)
        if not np.isfinite([known.spread, known.contrast, *known.level]).all():
            raise overflow()
        self._form, self._frozen, self._known, self._allowed = form, frozen, known, rules.mask(i)
        self.horizon, self.discount, self.is_masked = rules.horizon, rules.discount, not form[1]
        self._has_actions = mean_field is None or isinstance(mean_field, MeanField)
        self._start = RowSampler(rules.initial[[i]])
        self._observer: Observer = (
            OneHot(rules.horizon, rules.n_states)
            if self._observation == "one-hot"
            else CrowdAware(known, rules.grid)
        )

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
        seen = self._observer(t, states)
        return np.hstack([seen, self.mask(t, states)]) if self.is_masked else seen

    def step(
        self, t: int, states: Ints, actions: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        frozen, i = self._frozen, self.population
        if self._allowed is not None and not (fine := self._allowed[t, states, actions]).all():
            k = fine.argmin()
            raise InputError(
                f"action {actions[k]} is forbidden at time {t}, state {states[k]}. Choose by "
                'info["action_mask"], or make the env with on_forbidden="resample"'
            )
        following = frozen.kernels[i][t].sample(states, actions, rng.random(len(states)))
        rewards = frozen.rewards[i, t, states, actions]
        if t == self.horizon - 1:
            rewards = rewards + self.discount * frozen.final[i, following]
        return following, rewards

    def shaped_rewards(self, t: int, before: Ints, after: Ints, rewards: Floats) -> Floats:
        """The reward for being in a state is paid one step early, to the action that led there.

        The crowd's mean reward at that time is taken off, and the result is scaled by the typical
        difference that a choice makes.
        """
        known = self._known
        is_last = t == self.horizon - 1  # then the final reward is in `rewards` already
        ahead = -known.level[-1] if is_last else known.centred[t + 1, after]
        shift = self.discount * ahead - known.centred[t, before]
        return (rewards - known.level[t] + shift) * (_CONTRAST / known.contrast)

    def render(self, mode: str, t: int, state: int) -> Frame:
        frozen = self._frozen
        walls = layout_of(frozen.rules, frozen.mean_field).walls
        return render(mode, walls, frozen.mean_field.states, t, int(state))
