"""A particle game against a mean field that no longer reacts: a Markov decision process."""

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mfg_envs.core.crowd import Crowd, Rollout, fixed_sample
from mfg_envs.core.engine import Seed, discounted_returns
from mfg_envs.core.policy import UNIFORM, Mixture, pure
from mfg_envs.core.scenarios import ParticleMeanField, PlayerStates, ScenarioRollouts, as_mean_field
from mfg_envs.core.spaces import Batch
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.simulation import draw_shocks, drawn_players, play
from mfg_envs.validation import Floats, InputError, Ints, floats, require_memory

FLOAT32_MAX = float(np.finfo(np.float32).max)
# If a feature lies this many times its range from zero, float32 resolves under 10,000 values of it.
_MAX_OFFSET = 1000
# Each scenario costs a call of the game's methods, so a batch is spread over few of them.
_BATCH_SCENARIOS = 16
_SCENARIO_PLAYERS = 16
_SMALL_CROWD = 32  # players, among whom the noise of the signals is measured
_LARGE_CROWD = 512


class FrozenParticleGame:
    """The game against the mean field `scenarios`. Each episode takes place in one of them.

    Attributes:
        size: the number of each population's players in the mean field, over all scenarios.
    """

    def __init__(self, game: CheckedParticleGame, scenarios: ScenarioRollouts) -> None:
        self.game = game
        self.scenarios = scenarios
        self.size = scenarios.rewards[:, 0, 0].size
        self._crowds: dict[tuple[int, int], Crowd] = {}
        self._summaries: dict[tuple[int, int], object] = {}

    @classmethod
    def checked(cls, game: CheckedParticleGame, mean_field: object) -> "FrozenParticleGame":
        """Freeze a copy of a user's `mean_field`. None stands for that of the uniform policy."""
        if mean_field is None:
            return cls(game, uniform_play(game, 10_000, 32))
        is_list = isinstance(mean_field, ScenarioRollouts | list | tuple) and len(mean_field)
        rollouts = list(mean_field) if is_list else [mean_field]  # type: ignore[call-overload]
        parts = [_checked_arrays(game, played) for played in rollouts]
        if len({arrays[0].shape for arrays in parts}) > 1:
            raise InputError("the rollouts must all have the same number of players")
        return cls(game, ScenarioRollouts(*map(np.array, zip(*parts, strict=True))))

    @property
    def mean_field(self) -> ParticleMeanField:
        """The mean field in the form that users get."""
        return as_mean_field(self.scenarios)

    def trial(self, population: int) -> list[Batch]:
        """Return the env's observations along a few episodes, on which to try a policy out."""
        observations = self.sample(population, 31)[0][:-1]
        return list(observations.astype(self.observation_space(population).dtype))

    def crowd(self, scenario: int, t: int) -> Crowd:
        """Return the mean field's players at one time."""
        if (scenario, t) not in self._crowds:
            self._crowds[scenario, t] = self.scenarios[scenario].crowd(t)
        return self._crowds[scenario, t]

    def summary(self, scenario: int, t: int) -> object:
        """Return what the game's `reward` and `move` get of the mean field."""
        if (scenario, t) not in self._summaries:
            self._summaries[scenario, t] = self.game.summary(t, self.crowd(scenario, t))
        return self._summaries[scenario, t]

    def members(self, t: int, population: int, picks: Ints) -> tuple[PlayerStates, np.ndarray]:
        """Return the mean field's players `picks`, of `size`, and their actions at time `t`."""
        played = self.scenarios
        members, scenarios = np.divmod(picks, len(played))
        states = played.states[scenarios, population, t, members]
        actions = played.actions[scenarios, population, min(t, self.game.horizon - 1), members]
        return PlayerStates(states, played.signals[scenarios, t], scenarios, population), actions

    def sample(self, population: int, players: int) -> tuple[Floats, np.ndarray]:
        """Return some players' observations (T+1, n, size), and their actions (T, n, ...)."""
        picks = fixed_sample(self.size, players)
        steps = [self.members(t, population, picks) for t in range(self.game.horizon + 1)]
        observations = [self.game.observe(t, step[0]) for t, step in enumerate(steps)]
        return np.array(observations), np.array([actions for _, actions in steps[:-1]])

    def observation_space(self, population: int) -> spaces.Box:
        """Use float32, unless a feature is so far from zero that this would lose its precision."""
        observations = np.concatenate(self.sample(population, 100)[0])
        extent = np.ptp(observations, axis=0)
        is_far = (extent > 0) & (np.abs(observations).min(axis=0) > _MAX_OFFSET * extent)
        dtype = np.float64 if is_far.any() else np.float32
        return spaces.Box(-FLOAT32_MAX, FLOAT32_MAX, observations.shape[1:], dtype)

    def signal_noise(self, t: int) -> Floats:
        """Return how much each signal differs between two crowds of a few hundred players, (j,)."""
        crowd = self.scenarios[0].crowd(t)
        picks = np.random.default_rng(0).integers(len(crowd.weights[0]), size=(8, _SMALL_CROWD))
        weights = [np.full(_SMALL_CROWD, 1 / _SMALL_CROWD)] * len(crowd.states)
        sampled = [[states[rows] for states in crowd.states] for rows in picks]
        crowds = [Crowd(states, [], weights, crowd.shock) for states in sampled]
        samples = [self.game.signals(t, small) for small in crowds]
        return np.std(samples, axis=0) * np.sqrt(_SMALL_CROWD / _LARGE_CROWD)

    def start(
        self, players: int, rng: Generator, population: int, most: int | None = None
    ) -> PlayerStates:
        """Draw each player's initial state, and its scenario among at `most` so many."""
        most = most or max(players // _SCENARIO_PLAYERS, _BATCH_SCENARIOS)
        drawn = rng.permutation(len(self.scenarios))[:most]
        scenarios = drawn[np.arange(players) % len(drawn)]
        states = self.game.sample_start(players, rng, population)
        return PlayerStates(states, self.scenarios.signals[scenarios, 0], scenarios, population)

    def step(
        self, t: int, players: PlayerStates, actions: np.ndarray, rng: Generator
    ) -> tuple[PlayerStates, Floats]:
        """Return the n `players` after their `actions` (n, ...), and their rewards (n,).

        Each is stepped against its own scenario. The last step adds the final reward.
        """
        states = np.empty_like(players.states)
        rewards = np.empty(len(players))
        for s, rows in players.by_scenario():
            summaries = self.summary(s, t), self.summary(s, self.game.horizon)
            step = players[rows], actions[rows]
            states[rows], rewards[rows] = self.game.step(t, *step, summaries, rng)
        signals = self.scenarios.signals[players.scenarios, t + 1]
        return PlayerStates(states, signals, players.scenarios, players.population), rewards

    def value(self, mixture: Mixture, population: int, players: int, seed: Seed) -> float:
        """Return the mean return of further players, who are no part of the mean field."""
        count = len(self.scenarios)
        shape = count, max(players // count, _SCENARIO_PLAYERS)
        (returns,) = discounted_returns(
            self.game.discounts,
            [drawn_players(self.game, population, [mixture], shape, seed)],
            lambda t: [self.summary(s, t) for s in range(count)],
            lambda t: self.scenarios.signals[:, t],
        )
        return float(returns.mean())


def uniform_play(game: CheckedParticleGame, players: int, scenarios: int) -> ScenarioRollouts:
    """Return the mean field of the uniform policy, with this many `players` in all."""
    # `play` checks this too, but only after the shocks are drawn, which a long horizon makes slow.
    require_memory(game.rollout_bytes(players), f"a rollout of {players:,} players")
    shocks = draw_shocks(game, scenarios, (0,))
    return play(game, [pure(UNIFORM)] * game.n_populations, players // len(shocks), (0,), shocks)


def _checked_arrays(game: CheckedParticleGame, given: object) -> list[np.ndarray]:
    """Return the states, actions, rewards, shocks and signals of a user's rollout."""
    if not isinstance(given, Rollout) or given.playing is not None:
        raise InputError(
            "a particle game's mean field is a result's `mean_field`, or comes from egta.rollout; "
            f"not {type(given).__name__}"
        )
    shocks, signals = game.common_noise_of(given)
    arrays = [floats(a, "the mean field") for a in (given.states, given.actions, given.rewards)]
    states, actions, rewards = arrays
    steps = game.n_populations, game.horizon, rewards.shape[-1]
    expected = (steps[0], steps[1] + 1, steps[2], game.dim), (*steps, *game.action_shape), steps
    if (found := tuple(array.shape for array in arrays)) != expected:
        raise InputError(
            f"the game has other populations, spaces or horizon {game.horizon} than the mean "
            f"field, whose arrays have the shapes {found}; expected {expected}"
        )
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("the mean field has a NaN or infinity")
    if game.is_discrete and not ((actions >= 0) & (actions < game.choices)).all():
        raise InputError(f"the mean field has actions outside {game.definition.action_space}")
    return [states, actions.astype(game.action_type, copy=False), rewards, shocks, signals]
