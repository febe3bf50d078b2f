"""What a result knows of its run, beyond its public fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from egta.empirical.strategy import AnyStrategy
from egta.methods.record import State
from egta.profiles.base import Profile
from mfg_envs.envs.layout import Layout
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.names import name_of, plain_attributes


def _itself(value: Any) -> Any:
    return value


def constant(value: Any) -> Callable[[], Any]:
    """A function that gives `value`. Unlike a lambda, it lets a result go to another process."""
    return partial(_itself, value)


@dataclass(frozen=True)
class RunData:
    """A run's solution, game and settings, from memory or from a run folder.

    Attributes:
        load_game: gives the game. That of a run's config is built, so its module is imported.
        load_strategies: gives each population's set, which is empty if the method keeps none. Its
            first entry, the uniform policy, may be left as None.
        load_memory: gives the method's `state_dict`.
        tolerance: the regret at which the run was to stop, if any.
        settings, hyperparameters, no_effect: those that a run folder records.
        choices, game_facts: for a game in memory, how it was solved, and its plain attributes.
    """

    label: str
    profile: Profile
    load_game: Callable[[], AnyGame]
    load_strategies: Callable[[], list[list[AnyStrategy]]]
    load_memory: Callable[[], State]
    tolerance: float | None = None
    folder: Path | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    no_effect: Sequence[str] = ()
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
        strategies: list[list[AnyStrategy]] | None,
        memory: State | None = None,
        tolerance: float | None = None,
        **choices: Any,
    ) -> RunData:
        """`choices` are the method and its components, as names or as objects."""
        named = {key: name_of(choice) for key, choice in choices.items()}
        label = " ".join(named[key] for key in ("method", "oracle", "solver") if key in named)
        facts = {**plain_attributes(game), **profile.sizes(), "name": type(game).__name__}
        sets = strategies or [[] for _ in profile.policy]
        loaders = constant(game), constant(sets), constant(memory or {})
        return cls(label, profile, *loaders, tolerance, choices=named, game_facts=facts)
