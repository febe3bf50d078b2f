"""A game with common noise against a frozen mean field in each of many scenarios."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mfg_envs.engine import simulate
from mfg_envs.inputs.checks import Floats, InputError, Ints, floats
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.network import Mixture, Network
from mfg_envs.particles.scenarios import (
    Cohort,
    ScenarioRollouts,
    play_scenarios,
    pooled,
    scenario_returns,
)
from mfg_envs.particles.shocks import CheckedShockGame
from mfg_envs.particles.simulation import (
    START,
    FrozenParticleGame,
    Seed,
    checked_rollout,
    pure,
    step_against,
    stream,
)

_POOLED_PLAYERS = 8192
# Each scenario costs a call of the game's methods, so a batch is spread over few of them.
_BATCH_SCENARIOS = 16
_SCENARIO_PLAYERS = 16
_SMALL_CROWD = 32  # players, among whom the noise of the signals is measured
_LARGE_CROWD = 512


def by_scenario(rows: Floats) -> Iterator[tuple[int, Ints]]:
    """Each scenario that has any of the `rows`, and their indices."""
    order = np.argsort(rows[:, -1], kind="stable")
    scenarios, firsts = np.unique(rows[order, -1], return_index=True)
    return zip(scenarios.astype(int).tolist(), np.split(order, firsts[1:]), strict=True)


class FrozenScenarios(FrozenParticleGame):
    """A state is a row of the game's own state, the signals, and the index of the scenario.

    The index says which path the signals will take. No observation and no strategy reads it.
    """

    rules: CheckedShockGame

    def __init__(self, rules: CheckedShockGame, scenarios: ScenarioRollouts) -> None:
        self.rules = rules
        self.scenarios = scenarios
        self._summaries: dict[tuple[int, int], Any] = {}

    def _summary(self, scenario: int, t: int) -> Any:
        if (scenario, t) not in self._summaries:
            self._summaries[scenario, t] = self.rules.summary(t, self.scenarios[scenario].crowd(t))
        return self._summaries[scenario, t]

    @classmethod
    def checked(cls, rules: CheckedShockGame, mean_field: object) -> "FrozenScenarios":
        return cls(rules, checked_scenarios(rules, mean_field))

    @cached_property
    def played(self) -> Rollout:  # type: ignore[override]
        return pooled(self.scenarios, _POOLED_PLAYERS)

    def start(self, players: int, rng: np.random.Generator, population: int) -> Floats:
        count = len(self.scenarios)
        drawn = rng.permutation(count)[: max(players // _SCENARIO_PLAYERS, _BATCH_SCENARIOS)]
        scenarios = np.resize(drawn, players)
        states = self.rules.sample_start(players, rng, population)
        return np.column_stack([states, self.scenarios.signals[scenarios, 0], scenarios])

    def signal_noise(self, t: int) -> Floats:
        crowd = self.scenarios[0].crowd(t)
        picks = np.random.default_rng(0).integers(len(crowd.weights[0]), size=(8, _SMALL_CROWD))
        weights = [np.full(_SMALL_CROWD, 1 / _SMALL_CROWD)] * len(crowd.states)
        samples = [
            self.rules.signals(t, [own[rows] for own in crowd.states], weights, crowd.shock)
            for rows in picks
        ]
        return np.std(samples, axis=0) * np.sqrt(_SMALL_CROWD / _LARGE_CROWD)

    def move(
        self, t: int, states: Floats, actions: Any, population: int, rng: np.random.Generator
    ) -> Floats:
        return self.step(t, states, actions, population, rng)[0]

    def step(
        self, t: int, states: Floats, actions: Any, population: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        rules = self.rules
        after = states.copy()
        after[:, rules.dim : -1] = self.scenarios.signals[states[:, -1].astype(int), t + 1]
        rewards = np.empty(len(states))
        for s, own in by_scenario(states):
            summaries = self._summary(s, t), self._summary(s, rules.horizon)
            after[own, : rules.dim], rewards[own] = step_against(
                rules, t, states[own, : rules.dim], actions[own], *summaries, population, rng
            )
        return after, rewards

    def value(self, mixture: Mixture, population: int, players: int, seed: Seed) -> float:
        rules = self.rules
        count = len(self.scenarios)
        each = max(players // count, _SCENARIO_PLAYERS)
        starts = rules.sample_start(count * each, stream(seed, START, population), population)
        cohort = Cohort(rules, population, [mixture], starts.reshape(count, each, -1), seed)
        cohort.signals = lambda t: self.scenarios.signals[:, t]
        steps = simulate(
            rules.horizon, [cohort], lambda t: [self._summary(s, t) for s in range(count)]
        )
        return float(scenario_returns(rules, steps, [cohort])[0].mean())


def checked_scenarios(rules: CheckedShockGame, given: Any) -> ScenarioRollouts:
    """A checked copy of a mean field, or of one or more rollouts. None is the uniform policy's."""
    if given is None:
        return play_scenarios(rules, [pure(Network([]))] * rules.n_populations, 250, 32, (0,))
    listed = list(given) if isinstance(given, ScenarioRollouts | list | tuple) else [given]
    if not listed or any(getattr(own, "shocks", None) is None for own in listed):
        raise InputError(
            "the game has a shock, so its mean field is the `mean_field` of a result with common "
            "noise, or one or more rollouts of such a result"
        )
    parts = []
    for own in listed:
        plain = checked_rollout(rules, Rollout(own.states, own.actions, own.rewards))
        signals = floats(own.signals, "the mean field's signals")
        if signals.shape != (rules.horizon + 1, rules.n_signals):
            raise InputError(
                f"the mean field's signals have shape {signals.shape}; the game gives "
                f"{rules.n_signals} at each time"
            )
        parts.append(
            (plain.states, plain.actions, plain.rewards, rules.checked_path(own.shocks), signals)
        )
    if len({own[0].shape for own in parts}) > 1:
        raise InputError("the rollouts must all have the same number of players")
    return ScenarioRollouts(*map(np.array, zip(*parts, strict=True)))


FROZEN: dict[str, type[FrozenParticleGame]] = {
    "particle": FrozenParticleGame,
    "common-noise": FrozenScenarios,
}
