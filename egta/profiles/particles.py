"""The solution of a particle game."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Self, cast

import numpy as np

from egta.history import Row
from egta.profiles.actors import Actor, ParticleActor
from egta.profiles.base import Arrays, Mixtures, Profile, ReadMixtures, changed
from egta.profiles.samples import Sample, particle_sample
from mfg_envs import Rollout
from mfg_envs.envs.layout import Layout
from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.inputs.declared import distinct
from mfg_envs.particles.fingerprint import changed_part, fingerprint, observe_differs
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.network import UNIFORM
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.scenarios import ParticleMeanField, each_scenario
from mfg_envs.particles.simulation import draw_shocks, play
from mfg_envs.particles.stand_in import StandIn, describe_spaces
from mfg_envs.particles.strategy import Mixture

_NEGLIGIBLE = 1e-4  # the weight of a strategy that a new run does not take over
_EXPORTED_PLAYERS = 1000
_VISITED_PLAYERS = 2000
_EXPORTED_QUANTILES = (0.01, *np.arange(5, 100, 5) / 100, 0.99)


@dataclass(frozen=True, eq=False)
class ParticleProfile(Profile[CheckedParticleGame]):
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
            rules, _in_game(policy, spaces), mean_field, fingerprint=marks, spaces=spaces
        )

    @property
    def _first_scenario(self) -> Rollout:
        return each_scenario(self.mean_field)[0]

    @staticmethod
    def _read_mean_field(arrays: Arrays) -> ParticleMeanField:
        return Rollout(arrays["states"], arrays["actions"], arrays["rewards"])

    def arrays(self) -> Arrays:
        spaces = {f"spaces/{name}": array for name, array in self.spaces.items()}
        played = {name: array for name, array in vars(self.mean_field).items() if array is not None}
        return {**played, "fingerprint": self.fingerprint, **spaces}

    @classmethod
    def from_arrays(cls, arrays: Arrays, read_mixtures: ReadMixtures) -> Self:
        played = cls._read_mean_field(arrays)
        first = each_scenario(played)[0]
        populations, horizon, players = first.rewards.shape
        if first.states.shape[:-1] != (populations, horizon + 1, players):
            raise ValueError
        policy = [Mixture(*parts) for parts in read_mixtures([UNIFORM] * populations)]
        spaces = {k.removeprefix("spaces/"): a for k, a in arrays.items() if "spaces/" in k}
        return cls(
            _in_game(policy, spaces) if spaces else policy,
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
        elif part := changed_part(rules, self._first_scenario, self.fingerprint):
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
        FrozenParticleGame.checked(rules, self.mean_field)

    def rollout(self, rules: CheckedParticleGame, players: int, seed: int) -> Rollout:
        return play(rules, self.policy, players, (seed,), draw_shocks(rules, 1, (seed,)))[0]

    def samples(self) -> list[Sample]:
        choices = self.spaces.get("choices")
        populations = range(len(self.policy))
        return [particle_sample(self.layout, self.mean_field, choices, i) for i in populations]

    def tables(self) -> dict[str, Iterator[dict[str, Any]]]:
        names = self.layout.population_names or range(len(self.policy))
        return {"distribution": self._quantile_rows(names), "policy": self._player_rows(names)}

    def _quantile_rows(self, populations: Sequence[str | int]) -> Iterator[dict[str, Any]]:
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

    def _player_rows(self, populations: Sequence[str | int]) -> Iterator[dict[str, Any]]:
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
        return ParticleActor(self.policy[population], population, rules)

    def as_start(self, rules: CheckedParticleGame, strategies: object, shares: object) -> Mixtures:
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


def _rules(game: AnyGame) -> CheckedParticleGame:
    return cast(CheckedParticleGame, rules_of(game))


def _in_game(mixtures: list[Mixture], spaces: Arrays) -> list[Mixture]:
    """Return the same mixtures, whose strategies can `predict` in a game with these `spaces`."""
    rules = _rules(StandIn(spaces))
    return [
        Mixture([strategy.in_game(rules) for strategy in mixture.strategies], mixture.weights)
        for mixture in mixtures
    ]


def _column_names(names: tuple[str, ...], what: str, count: int) -> list[str]:
    if len(names) == count:
        return list(names)
    return [what] if count == 1 else [f"{what}_{k}" for k in range(count)]
