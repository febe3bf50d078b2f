"""The solution of a particle game."""

from dataclasses import dataclass
from typing import Any, Self

from egta.profiles.base import Arrays, Profile, ReadMixtures, changed
from mfg_envs import Rollout
from mfg_envs.envs.layout import Layout, layout_of
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.particles.fingerprint import changed_part, fingerprint
from mfg_envs.particles.network import Mixture, Network
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import checked_rollout, play


@dataclass(frozen=True, eq=False)
class ParticleProfile(Profile):
    """The policy is each population's `Mixture`, and the mean field a `Rollout` of some players.

    In a run folder, the mixtures are in the strategies' files and the history's weights.

    Attributes:
        fingerprint: that of the game as it was solved. Runs of format 2 have none.
    """

    fingerprint: Floats | None
    marker = "rewards"

    @classmethod
    def of(cls, rules: ParticleRules, policy: Any, mean_field: Rollout) -> Self:
        return cls(policy, mean_field, layout_of(rules, mean_field), fingerprint(rules, mean_field))

    def arrays(self) -> Arrays:
        return {**vars(self.mean_field), "fingerprint": self.fingerprint}

    @classmethod
    def from_arrays(cls, arrays: Arrays, read_mixtures: ReadMixtures) -> Self:
        played = Rollout(arrays["states"], arrays["actions"], arrays["rewards"])
        populations, horizon, players = played.rewards.shape
        if played.states.shape[:-1] != (populations, horizon + 1, players):
            raise ValueError
        policy = [Mixture(*own) for own in read_mixtures([Network([])] * populations)]
        return cls(policy, played, Layout.from_arrays(arrays), arrays.get("fingerprint"))

    def require_same_game(self, rules: ParticleRules, row: dict[str, Any]) -> None:
        try:
            played = checked_rollout(rules, self.mean_field)
            for mixture in self.policy:
                for strategy in mixture.strategies:
                    strategy.require_fit(rules)
        except InputError as error:
            raise changed(str(error)) from None
        if self.fingerprint is None:
            if not type(rules.game).__module__.startswith("mfg_envs."):  # ours do not change
                warn(
                    "a run of format 2 cannot show whether its game has changed since it was solved"
                )
        elif part := changed_part(rules, played, self.fingerprint):
            raise changed(f"its {part} differs")

    def rollout(self, rules: ParticleRules, players: int, seed: int) -> Rollout:
        return play(rules, self.policy, players, (seed,))

    def sizes(self) -> dict[str, int]:
        return {"dim": self.mean_field.states.shape[-1]}
