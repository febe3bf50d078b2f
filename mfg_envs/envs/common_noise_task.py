"""A player's problem in a particle game with common noise."""

from typing import Any

from mfg_envs.envs.layout import layout_of
from mfg_envs.envs.particle_task import ParticleTask
from mfg_envs.envs.rendering import render
from mfg_envs.envs.task import Frame
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.frozen_scenarios import FrozenScenarios


class CommonNoiseTask(ParticleTask):
    """Each episode draws a scenario, which is the last entry of the player's row."""

    frozen: FrozenScenarios

    def _rewards_by_scenario(self) -> Floats:
        return self.frozen.scenarios.rewards[:, self.population]

    def shaped_rewards(
        self, t: int, states: Floats, next_states: Floats, rewards: Floats
    ) -> Floats:
        """The baseline is the population's mean reward in the player's own scenario."""
        return (rewards - self._mean_rewards[states[:, -1].astype(int), t]) / self._scale

    def info(self, t: int, states: Floats) -> dict[str, Any]:
        dim = self.rules.dim
        return super().info(t, states[:, :dim]) | {"signals": states[:, dim:-1].copy()}

    def render(self, mode: str, t: int, state: Floats) -> Frame:
        layout = layout_of(self.rules, self.frozen.played)
        shares = layout.shares(self.frozen.scenarios[int(state[-1])])
        return render(mode, layout.walls, shares, t, int(layout.cells(state)))
