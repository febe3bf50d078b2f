"""The solution of a particle game with common noise."""

from dataclasses import fields, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from egta.profiles.base import Arrays, Profile, Scenario
from egta.profiles.particles import ParticleProfile
from mfg_envs import Rollout, ScenarioRollouts
from mfg_envs.inputs.checks import Floats
from mfg_envs.inputs.declared import distinct
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.shocks import CheckedShockGame
from mfg_envs.particles.simulation import play


class CommonNoiseProfile(ParticleProfile):
    """The mean field is a `ScenarioRollouts`."""

    marker = "shocks"
    regret_note = (
        f"{ParticleProfile.regret_note} It is measured on fresh paths of the shock. A deviator "
        "sees the same signals as everyone else, so it cannot show what richer signals would gain. "
        "The value and the outcomes are means over sampled paths, and have their noise."
    )

    @staticmethod
    def _read_mean_field(arrays: Arrays) -> ScenarioRollouts:
        played = ScenarioRollouts(*(arrays[entry.name] for entry in fields(ScenarioRollouts)))
        if {len(array) for array in vars(played).values()} != {len(played)}:
            raise ValueError
        return played

    def rollout_along(
        self, rules: CheckedParticleGame, players: int, seed: int, shocks: ArrayLike
    ) -> Rollout:
        path = cast(CheckedShockGame, rules).checked_path(shocks)
        return play(rules, self.policy, players, (seed,), path[None])[0]

    def scenarios(self) -> list[Scenario]:
        plain = ParticleProfile(self.policy, None, self.layout, spaces=self.spaces)
        return [
            Scenario(f"scenario {s}", 1 / len(self.mean_field), replace(plain, mean_field=played))
            for s, played in enumerate(self.mean_field)
        ]

    def public_series(self) -> dict[str, Floats]:
        tables = {"shock": self.mean_field.shocks, "signal": self.mean_field.signals}
        series = {
            name if table.shape[-1] == 1 else f"{name} {k}": table[:, :-1, k]
            for name, table in tables.items()
            for k in range(table.shape[-1])
        }
        return dict(zip(distinct(list(series), self.shown_outcomes), series.values(), strict=True))

    def drawn(self) -> Profile:
        shown, layout = self._drawn_scenarios(rows=2)
        arrays = self.mean_field.states, self.mean_field.actions, self.mean_field.rewards
        played = Rollout(*(np.concatenate(array[: len(shown)]) for array in arrays))
        return ParticleProfile(self.policy * len(shown), played, layout, spaces=self.spaces)
