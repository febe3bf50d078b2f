"""The solution of a particle game. With a shock, its mean field is a `ScenarioRollouts`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from egta.profiles.actors import Actor, ParticleActor
from egta.profiles.base import Arrays, Profile, Scenario
from egta.profiles.mixtures import MixtureProfile
from mfg_envs import Rollout, ScenarioRollouts
from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.inputs.declared import distinct
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.observations import ParticleSpaces
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.scenarios import each_scenario
from mfg_envs.particles.shocks import CheckedShockGame
from mfg_envs.particles.simulation import draw_shocks, play
from mfg_envs.particles.strategy import Mixture

_VISITED_PLAYERS = 2000


class ParticleProfile(MixtureProfile[CheckedParticleGame]):
    """Its `spaces` are those of `ParticleSpaces`, so that it can act without the game."""

    @property
    def _has_shock(self) -> bool:
        return isinstance(self.mean_field, ScenarioRollouts)

    @property
    def regret_note(self) -> str:  # type: ignore[override]
        note = (
            "A particle game's regret is an estimate and a lower bound: the most that the oracle's "
            "best response, a strategy in the set or, unless it is turned off, the planner gains "
            "on fresh players. A single run shows its 95% interval."
        )
        if not self._has_shock:
            return note
        return (
            f"{note} It is measured on fresh paths of the shock. A deviator sees the same signals "
            "as everyone else, so it cannot show what richer signals would gain. The value and the "
            "outcomes are means over sampled paths, and have their noise."
        )

    @classmethod
    def of(
        cls, rules: CheckedParticleGame, policy: list[Mixture], mean_field: Any, **more: Any
    ) -> Self:
        spaces = rules.arrays()
        return super().of(rules, cls._in_game(policy, spaces), mean_field, spaces=spaces)

    @staticmethod
    def _in_game(mixtures: list[Mixture], spaces: Arrays) -> list[Mixture]:
        return [mixture.in_game(ParticleSpaces.from_arrays(spaces)) for mixture in mixtures]

    def _require_shapes(self, rules: CheckedParticleGame) -> None:
        if not isinstance(rules, CheckedParticleGame):
            raise InputError("it solved a particle game, and this one is tabular or an EnvGame")
        if rules.is_discrete and "choices" in self.spaces:
            solved = self.spaces["choices"].ravel().tolist()
            if solved != rules.choices:
                raise InputError(
                    f"its actions had {solved} choices; this game's have {rules.choices}"
                )
        FrozenParticleGame.checked(rules, self.mean_field)

    @staticmethod
    def _play(
        rules: CheckedParticleGame, policy: list[Mixture], players: int, seed: int
    ) -> Rollout:
        return play(rules, policy, players, (seed,), draw_shocks(rules, 1, (seed,)))[0]

    def rollout_along(
        self, rules: CheckedParticleGame, players: int, seed: int, shocks: ArrayLike
    ) -> Rollout:
        if not isinstance(rules, CheckedShockGame):
            return super().rollout_along(rules, players, seed, shocks)
        return play(rules, self.policy, players, (seed,), rules.checked_path(shocks)[None])[0]

    def actor(self, population: int, load_game: Callable[[], AnyGame]) -> Actor:
        def load_rules() -> CheckedParticleGame:
            return cast(CheckedParticleGame, rules_of(load_game()))

        spaces = ParticleSpaces.from_arrays(self.spaces) if self.spaces else load_rules()
        spaces.load_game = load_rules
        states = each_scenario(self.mean_field)[0].states[population]
        stride = math.ceil(states.shape[1] / _VISITED_PLAYERS)
        spaces.visited = population, states[:, ::stride]
        return ParticleActor(self.policy[population], spaces, population)

    def scenarios(self) -> list[Scenario]:
        if not self._has_shock:
            return super().scenarios()
        plain = ParticleProfile(self.policy, None, self.layout, spaces=self.spaces)
        return [
            Scenario(f"scenario {s}", 1 / len(self.mean_field), replace(plain, mean_field=played))
            for s, played in enumerate(self.mean_field)
        ]

    def public_series(self) -> dict[str, Floats]:
        if not self._has_shock:
            return {}
        tables = {"shock": self.mean_field.shocks, "signal": self.mean_field.signals}
        series = {
            name if table.shape[-1] == 1 else f"{name} {k}": table[:, :-1, k]
            for name, table in tables.items()
            for k in range(table.shape[-1])
        }
        return dict(zip(distinct(list(series), self.shown_outcomes), series.values(), strict=True))

    def drawn(self) -> Profile:
        if not self._has_shock:
            return self
        shown, layout = self._drawn_scenarios(rows=2)
        arrays = self.mean_field.states, self.mean_field.actions, self.mean_field.rewards
        played = Rollout(*(np.concatenate(array[: len(shown)]) for array in arrays))
        return ParticleProfile(self.policy * len(shown), played, layout, spaces=self.spaces)
