"""The empirical game of a particle game with common noise."""

import copy
from functools import cached_property, partial

import numpy as np

from egta.empirical.base import EmpiricalGame
from egta.empirical.particles import ParticleEmpiricalGame
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.scenarios import Cohort, scenario_returns, simulate_scenarios
from mfg_envs.particles.shocks import CheckedShockGame
from mfg_envs.particles.simulation import SHOCK, Seed, pure, stratified_start, stream

_PLAYERS_RATIO = 32  # of the simulator's `players` to those of a strategy in one scenario
_LEAST_PLAYERS = 16
_SUBSAMPLE_RATIO = 16
_LEAST_SUBSAMPLE = 8  # scenarios


class CommonNoiseEmpiricalGame(ParticleEmpiricalGame):
    """Each scenario has a weighted crowd of its own, and a utility is the mean over the scenarios.

    Strategies react to the mean field through the signals, so every query simulates them all.

    Attributes:
        scenario_players: those of each strategy in each scenario.
    """

    rules: CheckedShockGame

    def __init__(
        self, rules: CheckedShockGame, players: int, seed: Seed, retires: bool, scenarios: int
    ) -> None:
        self.scenario_players = max(players // _PLAYERS_RATIO, _LEAST_PLAYERS)
        super().__init__(rules, scenarios * self.scenario_players, seed, retires)
        self._trajectories = None
        self._scenarios = scenarios

    @cached_property
    def shocks(self) -> Floats:
        """(S, T+1, k): the paths, which stay fixed for the whole run."""
        return self.rules.draw_paths(self._scenarios, stream(self._seed, SHOCK, 0))

    @cached_property
    def _starts(self) -> Floats:
        """(N, S, players, d): the initial states."""
        seeds = [(*self._seed, s) for s in range(self._scenarios)]
        start = partial(stratified_start, self.rules, players=self.scenario_players)
        populations = range(self.rules.n_populations)
        return np.array([[start(i, seed=seed) for seed in seeds] for i in populations])

    def subsample(self) -> EmpiricalGame | None:
        count = max(len(self.shocks) // _SUBSAMPLE_RATIO, _LEAST_SUBSAMPLE)
        if 2 * count > len(self.shocks):
            return None
        smaller = copy.copy(self)  # its queries and rollouts add to this game's counts
        smaller.shocks = self.shocks[:count]
        smaller._starts = self._starts[:, :count]
        smaller.players = count * self.scenario_players
        smaller._changed()
        return smaller

    def _payoffs(self, weights: Floats) -> tuple[None, Floats]:
        rules = self.rules
        players = self.scenario_players
        shares = [own.repeat(players) / players for own in self.simplices.split(weights)]
        crowd = [
            Cohort(rules, i, list(map(pure, self.active(i))), starts, self._seed)
            for i, starts in enumerate(self._starts)
        ]
        steps = simulate_scenarios(rules, self.shocks, crowd, shares)
        returns = np.hstack(scenario_returns(rules, steps, crowd))
        return None, returns.mean(axis=0).reshape(-1, players).mean(axis=1)
