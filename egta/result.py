"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from egta.empirical.strategy import Strategy
from egta.methods.base import Row, is_estimate
from egta.profiles.base import Profile
from mfg_envs.envs.layout import Layout
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.names import name_of


@dataclass(frozen=True)
class Origin:
    """Where a result came from: a game in memory, or a run folder.

    Attributes:
        settings, hyperparameters: those that a run folder records.
        choices, game_facts: for a game in memory, how it was solved, and its plain attributes.
    """

    label: str
    profile: Profile
    game: AnyGame | None = None
    strategies: list[list[Strategy]] | None = None
    folder: Path | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    choices: dict[str, Any] = field(default_factory=dict)
    game_facts: dict[str, Any] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        """How the game is drawn."""
        return self.profile.layout

    @classmethod
    def in_memory(
        cls,
        game: AnyGame,
        profile: Profile,
        strategies: list[list[Strategy]] | None,
        **choices: Any,
    ) -> Origin:
        """`choices` are the method and its components, as names or as objects."""
        named = {key: name_of(choice) for key, choice in choices.items()}
        label = " ".join(named[key] for key in ("method", "oracle", "solver") if key in named)
        facts = {
            key: value
            for key, value in vars(game).items()
            if not key.startswith("_") and isinstance(value, int | float | str)
        }
        facts |= {**profile.sizes(), "name": type(game).__name__}
        return cls(label, profile, game, strategies, choices=named, game_facts=facts)

    def result(self, history: list[Row]) -> Result:
        """The result whose last row is that of the profile."""
        profile = self.profile
        return Result(history[-1]["regret"], profile.policy, profile.mean_field, history, self)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The last iteration of a run, and the history of all.

    Attributes:
        regret: of `policy`, by exact dynamic programming, summed over populations. In a particle
            game it is an estimated lower bound, between a row's `regret_low` and `regret_high`.
        policy: an array (N, T, X, A). In a particle game, each population's `Mixture`.
        mean_field: the `MeanField` that `policy` induces. In a particle game, a `Rollout` of some
            of its players.
        history: a dict for each iteration from 0, with at least `iteration`, `regret`, and the
            running totals `utility_queries`, `env_steps` and `seconds`.
    """

    regret: float
    policy: Any
    mean_field: Any
    history: list[Row]
    _origin: Origin

    def __repr__(self) -> str:
        is_bound = any(map(is_estimate, self.history[-1:]))
        caveat = " (an estimate and a lower bound)" if is_bound else ""
        return f"Result(regret={self.regret!r}{caveat}, mean_field={self.mean_field!r})"
