"""Best responses and regret in a particle game with common noise."""

import numpy as np

from egta import seeds
from egta.empirical.common_noise import CommonNoiseEmpiricalGame
from egta.estimation import BATCHES, Estimate, estimate_regret_over_scenarios
from egta.methods.particle_backend import ParticleBackend
from mfg_envs import Rollout, ScenarioRollouts
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.network import Mixture, Strategy
from mfg_envs.particles.scenarios import play_scenarios, pooled

# A result holds at most this much of the oracle's mean field.
_KEPT_SCENARIOS = 64
_KEPT_PLAYERS = (50, 250)
_KEPT_NUMBERS = 2**20


class CommonNoiseBackend(ParticleBackend):
    """The oracle, the empirical game and the estimate of regret each have paths of their own."""

    empirical: CommonNoiseEmpiricalGame

    def _some_players(self) -> Rollout:
        return pooled(self._mean_field, 1000)

    def _target_players(self) -> int:
        return super()._target_players() // 3

    def _play(self, weights: Floats, iteration: int) -> ScenarioRollouts:
        empirical = self.empirical
        players = self._target_players() // len(empirical.shocks)
        seed = seeds.derive(self.runner.seed, iteration, seeds.CROWD)
        played = play_scenarios(
            empirical.rules, self._mixtures(weights), players, len(empirical.shocks), (seed,)
        )
        fitting = _KEPT_NUMBERS // played.states[:_KEPT_SCENARIOS, :, :, 0].size
        self._mean_field = played.thinned(int(np.clip(fitting, *_KEPT_PLAYERS)), _KEPT_SCENARIOS)
        return played

    def _estimate(
        self, mixtures: list[Mixture], deviations: list[list[Strategy]], effort: int, seed: int
    ) -> Estimate:
        empirical = self.empirical
        scenarios = effort * max(len(empirical.shocks) // BATCHES, 2)
        return estimate_regret_over_scenarios(
            empirical.rules, mixtures, deviations, empirical.scenario_players, scenarios, seed
        )
