"""The solution of a particle game."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from egta.history import Row
from egta.profiles.actors import Actor, ParticleActor
from egta.profiles.base import Arrays, Mixtures, Profile, ReadMixtures, changed
from egta.profiles.samples import Sample, particle_sample
from mfg_envs import Rollout
from mfg_envs.envs.layout import Layout
from mfg_envs.games.kinds import rules_of
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.inputs.declared import distinct
from mfg_envs.particles.fingerprint import changed_part, fingerprint, observe_differs
from mfg_envs.particles.frozen_scenarios import FROZEN
from mfg_envs.particles.network import Mixture, Network
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.simulation import play
from mfg_envs.particles.stand_in import StandIn, describe_spaces

_NEGLIGIBLE = 1e-4  # the weight of a strategy that a new run does not take over
_EXPORTED_PLAYERS = 1000
_EXPORTED_QUANTILES = (0.01, *np.arange(5, 100, 5) / 100, 0.99)


@dataclass(frozen=True, eq=False)
class ParticleProfile(Profile):
    """The policy is each population's `Mixture`, and the mean field a `Rollout` of some players.

    In a run folder, the mixtures are in the strategies' files and the history's weights.

    Attributes:
        fingerprint: that of the game as it was solved.
        spaces: what `describe_spaces` gave. Runs of format 2 have neither of the two.
    """

    fingerprint: Floats | None = None
    spaces: Arrays = field(default_factory=dict)
    marker = "rewards"

    @classmethod
    def of(cls, rules: CheckedParticleGame, policy: Any, mean_field: Any, **more: Any) -> Self:
        marks = fingerprint(rules, cls._first_scenario(mean_field))
        return super().of(
            rules, policy, mean_field, fingerprint=marks, spaces=describe_spaces(rules)
        )

    @staticmethod
    def _first_scenario(mean_field: Any) -> Rollout:
        return mean_field

    @staticmethod
    def _read_mean_field(arrays: Arrays) -> Any:
        return Rollout(arrays["states"], arrays["actions"], arrays["rewards"])

    def arrays(self) -> Arrays:
        spaces = {f"spaces/{name}": array for name, array in self.spaces.items()}
        played = {name: array for name, array in vars(self.mean_field).items() if array is not None}
        return {**played, "fingerprint": self.fingerprint, **spaces}

    @classmethod
    def from_arrays(cls, arrays: Arrays, read_mixtures: ReadMixtures) -> Self:
        played = cls._read_mean_field(arrays)
        first = cls._first_scenario(played)
        populations, horizon, players = first.rewards.shape
        if first.states.shape[:-1] != (populations, horizon + 1, players):
            raise ValueError
        policy = [Mixture(*own) for own in read_mixtures([Network([])] * populations)]
        spaces = {k.removeprefix("spaces/"): a for k, a in arrays.items() if "spaces/" in k}
        return cls(
            policy,
            played,
            Layout.from_arrays(arrays),
            arrays.get("fingerprint"),
            spaces,
            outcomes=cls.read_outcomes(arrays),
        )

    def require_same_game(self, rules: CheckedParticleGame, history: list[Row]) -> None:
        try:
            self._require_fit(rules)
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
        elif part := changed_part(rules, self._first_scenario(self.mean_field), self.fingerprint):
            raise changed(f"its {part} differs")

    def _require_fit(self, rules: CheckedParticleGame) -> None:
        """Refuse a game whose spaces or horizon do not fit the solution."""
        if not isinstance(rules, CheckedParticleGame):
            raise InputError("it solved a particle game, and this one is tabular")
        if rules.is_discrete and "choices" in self.spaces:
            solved = self.spaces["choices"].ravel().tolist()
            if solved != rules.choices:
                raise InputError(
                    f"its actions had {solved} choices; this game's have {rules.choices}"
                )
        FROZEN[rules.kind].checked(rules, self.mean_field)

    def rollout(self, rules: Any, players: int, seed: int) -> Rollout:
        return play(rules, self.policy, players, (seed,))

    def samples(self) -> list[Sample]:
        choices = self.spaces.get("choices")
        populations = range(len(self.policy))
        return [particle_sample(self.layout, self.mean_field, choices, i) for i in populations]

    def tables(self) -> dict[str, Iterator[dict[str, Any]]]:
        names = self.layout.population_names or range(len(self.policy))
        return {"distribution": self._quantile_rows(names), "policy": self._player_rows(names)}

    def _quantile_rows(self, populations: Any) -> Iterator[dict[str, Any]]:
        states = self.mean_field.states
        coordinates = _column_names(self.layout.state_names, "state", states.shape[-1])
        quantiles = np.moveaxis(np.quantile(states, _EXPORTED_QUANTILES, axis=2), 0, -1)
        for (i, t, axis, k), value in np.ndenumerate(quantiles):
            yield {
                "population": populations[i],
                "t": t,
                "coordinate": coordinates[axis],
                "quantile": float(_EXPORTED_QUANTILES[k]),
                "value": float(value),
            }

    def _player_rows(self, populations: Any) -> Iterator[dict[str, Any]]:
        played = self.mean_field.thinned(_EXPORTED_PLAYERS)
        actions = played.actions.reshape(*played.rewards.shape, -1)
        choices = self.layout.action_names
        names_choices = len(choices) > actions.shape[-1]
        columns = ["scenario", "population", "t", "player", "reward"]
        for name in (
            *_column_names(self.layout.state_names, "state", played.states.shape[-1]),
            *_column_names(self.layout.action_names, "action", actions.shape[-1]),
        ):
            is_taken = name in columns or (names_choices and name == "action_name")
            columns.append(f"{name} ({len(columns)})" if is_taken else name)
        columns = distinct(columns)
        for (i, t, player), reward in np.ndenumerate(played.rewards):
            coordinates = [*played.states[i, t, player].tolist(), *actions[i, t, player].tolist()]
            cells = [populations[i], t, player, float(reward), *coordinates]
            row = dict(zip(columns[1:], cells, strict=True))
            yield (row | {"action_name": choices[int(coordinates[-1])]}) if names_choices else row

    def actor(self, population: int, load_game: Callable[[], Any]) -> Actor:
        rules: Any = rules_of(StandIn(self.spaces)) if self.spaces else None
        reads_features = any(
            isinstance(strategy, Network) and strategy.layers
            for strategy in self.policy[population].strategies
        )

        def real_rules() -> Any:
            """The game may have changed since it was solved, as long as `observe` has not."""
            real: Any = rules_of(load_game())
            if self.fingerprint is not None and observe_differs(
                real, self._first_scenario(self.mean_field), self.fingerprint
            ):
                raise changed("its observe differs")
            return real

        has_own_observe = rules is None or self.spaces["has_own_observe"]
        if rules is None or (has_own_observe and reads_features):
            rules = real_rules()
        observer = real_rules if has_own_observe else lambda: rules
        return ParticleActor(
            self.policy[population],
            self._first_scenario(self.mean_field),
            population,
            rules,
            observer,
        )

    def as_start(self, rules: Any, strategies: Callable[[], Any], shares: Any) -> Mixtures:
        self._require_fit(rules)
        mixtures = []
        for mixture in self.policy:
            kept = np.flatnonzero(mixture.weights > _NEGLIGIBLE)
            for k in kept:
                mixture.strategies[k].require_fit(rules)
            mixtures.append(([mixture.strategies[k] for k in kept], mixture.weights[kept]))
        return mixtures

    def sizes(self) -> dict[str, int]:
        return {"dim": self.mean_field.states.shape[-1]}


def _column_names(names: tuple[str, ...], what: str, count: int) -> list[str]:
    if len(names) == count:
        return list(names)
    return [what] if count == 1 else [f"{what}_{k}" for k in range(count)]
