"""The solution of a particle game."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, Self, cast

from egta.profiles.actors import Actor, ParticleActor
from egta.profiles.base import Arrays, changed
from egta.profiles.mixtures import MixtureProfile
from mfg_envs import Rollout
from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import InputError, warn
from mfg_envs.particles.fingerprint import changed_part, fingerprint, observe_differs
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.scenarios import ParticleMeanField, each_scenario
from mfg_envs.particles.simulation import draw_shocks, play
from mfg_envs.particles.stand_in import StandIn, describe_spaces
from mfg_envs.particles.strategy import Mixture

_VISITED_PLAYERS = 2000


class ParticleProfile(MixtureProfile[CheckedParticleGame]):
    """Its `spaces` are what `describe_spaces` gave, so that it can act without the game."""

    marker = "rewards"
    regret_note = (
        "A particle game's regret is an estimate and a lower bound: the most that the oracle's "
        "best response, a strategy in the set or, unless it is turned off, the planner gains on "
        "fresh players. A single run shows its 95% interval."
    )

    @classmethod
    def of(
        cls,
        rules: CheckedParticleGame,
        policy: list[Mixture],
        mean_field: ParticleMeanField,
        **more: Any,
    ) -> Self:
        marks = fingerprint(rules, each_scenario(mean_field)[0])
        spaces = describe_spaces(rules)
        return super().of(
            rules, cls._in_game(policy, spaces), mean_field, fingerprint=marks, spaces=spaces
        )

    @property
    def _first_scenario(self) -> Rollout:
        return each_scenario(self.mean_field)[0]

    @staticmethod
    def _in_game(mixtures: list[Mixture], spaces: Arrays) -> list[Mixture]:
        rules = _rules(StandIn(spaces))
        return [mixture.in_game(rules) for mixture in mixtures]

    def _changed_part(self, rules: CheckedParticleGame) -> str | None:
        if self.fingerprint is not None:
            return changed_part(rules, self._first_scenario, self.fingerprint)
        if not type(rules.game).__module__.startswith("mfg_envs."):  # ours do not change
            warn("a run of format 2 cannot show whether its game has changed since it was solved")
        return None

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

    def rollout(self, rules: CheckedParticleGame, players: int, seed: int) -> Rollout:
        return play(rules, self.policy, players, (seed,), draw_shocks(rules, 1, (seed,)))[0]

    def actor(self, population: int, load_game: Callable[[], AnyGame]) -> Actor:
        played = self._first_scenario

        @cache
        def checked_game() -> ParticleGame:
            """The game may have changed since it was solved, as long as `observe` has not."""
            game = cast(ParticleGame, load_game())
            marks = self.fingerprint
            if marks is not None and observe_differs(_rules(game), played, marks):
                raise changed("its observe differs")
            return game

        rules = _rules(StandIn(self.spaces, checked_game) if self.spaces else checked_game())
        stride = math.ceil(played.states.shape[2] / _VISITED_PLAYERS)
        rules.visited = population, played.states[population, :, ::stride]
        return ParticleActor(self.policy[population], rules, population)


def _rules(game: AnyGame) -> CheckedParticleGame:
    return cast(CheckedParticleGame, rules_of(game))
