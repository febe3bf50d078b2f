"""A player's problem in a stationary game."""

import numpy as np

from mfg_envs.envs.observations import CrowdAware, OneHot, StationaryCrowdAware
from mfg_envs.envs.tabular_task import SHAPED_SCALE, TabularTask
from mfg_envs.envs.task import Frame, Observations
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.game import Mask
from mfg_envs.tabular.rules import CheckedGame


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
