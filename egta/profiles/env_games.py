"""The solution of an `EnvGame`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from egta.profiles.actors import Actor, EnvActor
from egta.profiles.base import changed
from egta.profiles.mixtures import MixtureProfile
from egta.profiles.samples import default_outcomes
from mfg_envs.env_games.frozen import checked_rollout
from mfg_envs.env_games.players import play_mixtures
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.strategy import Mixture


class EnvProfile(MixtureProfile[CheckedEnvGame]):
    """The mean field holds the players' features, and who is still playing."""

    regret_note = (
        "An EnvGame's regret is an estimate and a lower bound: the most that the oracle's best "
        "response or a strategy in the set gains. In the last row a judge also tries, unless it "
        "is turned off. It is a second learner with a larger budget, so the estimate may rise "
        "there. The estimate misses any gain that no learner finds, such as a reward that "
        "exploration never reaches, or one that needs a memory. A single run shows its 95% "
        "interval."
    )

    @classmethod
    def of(
        cls, rules: CheckedEnvGame, policy: list[Mixture], mean_field: Rollout, **more: Any
    ) -> Self:
        spaces = list(map(rules.spaces_of, range(rules.n_populations)))
        choices = [count for each in spaces if each.is_discrete for count in each.choices]
        return super().of(
            rules,
            list(map(Mixture.in_game, policy, spaces)),
            mean_field,
            spaces={"choices": np.array(choices)} if choices else {},
        )

    def _require_shapes(self, rules: CheckedEnvGame) -> None:
        if not isinstance(rules, CheckedEnvGame):
            raise InputError("it solved an EnvGame, and this game is of another kind")
        checked_rollout(rules, self.mean_field)

    @staticmethod
    def _play(rules: CheckedEnvGame, policy: list[Mixture], players: int, seed: int) -> Rollout:
        return play_mixtures(rules, policy, players, (seed,))

    def actor(self, population: int, load_game: Callable[[], AnyGame]) -> Actor:
        rules = cast(CheckedEnvGame, rules_of(load_game()))
        try:
            self._require_fit(rules)
        except InputError as error:
            raise changed(str(error)) from None
        return EnvActor(self.policy[population], rules.spaces_of(population), rules.horizon)

    @cached_property
    def shown_outcomes(self) -> dict[str, Floats]:
        if self.outcomes:
            return self.outcomes
        samples = self.samples()
        shares = self.mean_field.playing[:, :-1].mean(axis=2)
        playing = {
            sample.named("share still playing"): share
            for sample, share in zip(samples, shares, strict=True)
        }
        return {
            name: series[None] for name, series in (playing | default_outcomes(samples)).items()
        }
