"""A player's problem in a particle game."""

import copy
from dataclasses import replace

import numpy as np
from gymnasium import spaces

from mfg_envs.envs.layout import LINE_CELLS, ContinuousLayout, Layout, fitted_bounds
from mfg_envs.envs.rendering import render
from mfg_envs.envs.task import Frame, Observations, Task
from mfg_envs.inputs.checks import Floats, InputError, overflow, whole
from mfg_envs.inputs.declared import declared
from mfg_envs.particles.batch import PlayerBatch
from mfg_envs.particles.bounds import is_bounded
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.scenarios import ParticleMeanField, PlayerStates, as_mean_field
from mfg_envs.particles.shocks import checked_particle_game


class ParticleTask(Task[PlayerStates]):
    """The task of a particle game. Each episode draws one of the mean field's scenarios."""

    def __init__(
        self, game: ParticleGame, mean_field: object, population: int, observation: str | None
    ) -> None:
        if observation is not None:
            raise InputError("a particle game has no choice of observation: it has `observe`")
        self.game = game
        self.horizon = CheckedParticleGame(game).horizon
        self.population = whole(population, "population", 0, game.n_populations - 1)
        self._batch_options: dict[str, bool] = {}
        self.set_mean_field(mean_field)
        self.observation_space = self.frozen.observation_space(self.population)
        self.action_space = copy.deepcopy(game.action_space)  # it has a generator of its own

    def set_mean_field(self, mean_field: object) -> None:
        rules = checked_particle_game(self.game)
        if rules.horizon != self.horizon:
            raise InputError("the game's horizon has changed: make a new env")
        self.frozen = FrozenParticleGame.checked(rules, mean_field)
        self.rules = rules
        self.discount = rules.discount
        self._layout: Layout | None = None
        self._shares: dict[int, Floats] = {}  # what is drawn of each scenario
        rewards = self.frozen.scenarios.rewards[:, self.population]  # (S, T, n)
        with np.errstate(over="ignore", invalid="ignore"):
            self._mean_rewards = rewards.mean(axis=-1)
            standard_deviation = float((rules.discounts[:-1] @ rewards).std(axis=-1).mean())
        if not np.isfinite(standard_deviation):
            raise overflow()
        size = float(np.abs(self._mean_rewards).sum(axis=-1).mean())
        self._scale = standard_deviation if standard_deviation > 1e-9 * size else (size or 1.0)

    @property
    def _batch(self) -> PlayerBatch:
        return PlayerBatch(self.frozen, self.population, **self._batch_options)

    def pair_players(self) -> None:
        """Give player k of the batch's second half the same luck as player k of its first."""
        self._batch_options["is_paired"] = True

    def begin_self_play(self) -> None:
        """Let the batch of players stand for its population in the mean field."""
        self._batch_options["is_own_crowd"] = True

    def start(self, players: int, rng: np.random.Generator) -> PlayerStates:
        return self._batch.start(players, rng)

    def observe(self, t: int, states: PlayerStates) -> Observations:
        observations = self.rules.observe(t, states, self.population)
        return observations.astype(self.observation_space.dtype, copy=False)

    def checked_actions(self, actions: object, shape: tuple[int, ...]) -> np.ndarray:
        if isinstance(self.action_space, spaces.Discrete):
            return super().checked_actions(actions, shape)
        return self.rules.checked_actions(actions, shape)

    def step(
        self, t: int, states: PlayerStates, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[PlayerStates, Floats]:
        return self._batch.step(t, states, actions, rng)

    def shaped_rewards(
        self, t: int, states: PlayerStates, next_states: PlayerStates, rewards: Floats
    ) -> Floats:
        """Subtract the scenario's mean reward, and divide by the returns' standard deviation."""
        return (rewards - self._mean_rewards[states.scenarios, t]) / self._scale

    def shown(self, states: PlayerStates) -> dict[str, np.ndarray]:
        signals = {"signals": states.signals.copy()} if self.rules.n_signals else {}
        return {"state": states.states.copy(), **signals}

    def render(self, mode: str, t: int, state: PlayerStates) -> Frame:
        scenarios = self.frozen.scenarios
        self._layout = layout = self._layout or particle_layout(
            self.rules, as_mean_field(scenarios)
        )
        scenario = int(state.scenarios)
        if scenario not in self._shares:
            self._shares[scenario] = layout.shares(scenarios[scenario])
        cell = int(layout.cells(state.states))
        return render(mode, layout.walls, self._shares[scenario], t, cell)


def particle_layout(rules: CheckedParticleGame, mean_field: ParticleMeanField) -> Layout:
    """Where the state space has no bound, the picture is fitted to `mean_field`."""
    dim = min(rules.dim, 2)
    landmarks = declared(rules.game, "landmarks", np.zeros((0, rules.dim)))[:, :dim]
    fitted = fitted_bounds(mean_field.thinned(1000).states[..., :dim], landmarks)
    space = rules.game.state_space
    given = np.column_stack([space.low[:dim], space.high[:dim]]).astype(float)
    is_usable = is_bounded(given) & (given[:, :1] < given[:, 1:])
    layout = ContinuousLayout(
        walls=np.zeros((1, LINE_CELLS) if dim == 1 else (32, 32), dtype=bool),
        wraps=declared(rules.game, "wraps", False),
        bounds=np.where(is_usable, given, fitted),
        anchor=landmarks[:1].ravel(),
        is_square=bool(rules.dim == 2 and is_usable.all() and (given[0] == given[1]).all()),
    )
    return replace(layout, marks=layout.cells(landmarks[layout.contains(landmarks)]))
