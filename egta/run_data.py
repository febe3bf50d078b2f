"""What a result knows of its run, beyond its public fields."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

from egta.empirical.strategy import AnyStrategy
from egta.history import Row
from egta.profiles.base import Profile
from egta.record import State
from egta.threads import one_blas_thread
from mfg_envs.envs.layout import Layout
from mfg_envs.games.kinds import AnyCheckedGame, AnyGame, rules_of
from mfg_envs.inputs.checks import Floats
from mfg_envs.inputs.names import name_of, plain_attributes

Outcomes = dict[str, Floats]


def _itself(value: Any) -> Any:
    return value


def constant(value: Any) -> Callable[[], Any]:
    """A function that gives `value`. Unlike a lambda, it lets a result go to another process."""
    return partial(_itself, value)


@dataclass(frozen=True)
class RunData:
    """A run's solution, game and settings, from memory or from a run folder.

    Attributes:
        load_profile: gives the solution. Most results of a run are never read, so it waits.
        earlier_outcomes: give the mean outcomes of the few iterations before this one.
        load_game: gives the game. That of a run's config is built, so its module is imported.
        load_strategies: gives each population's set, which is empty if the method keeps none. Its
            first entry, the uniform policy, may be left as None.
        load_memory: gives the method's `state_dict`.
        tolerance: the regret at which the run was to stop, if any.
        settings, hyperparameters, no_effect: those that a run folder records.
        choices, attributes: for a game in memory, how it was solved, and its plain attributes.
    """

    label: str
    load_profile: Callable[[], Profile]
    load_game: Callable[[], AnyGame]
    load_strategies: Callable[[], list[list[AnyStrategy]]]
    load_memory: Callable[[], State]
    earlier_outcomes: Sequence[Callable[[], Outcomes]] = ()
    tolerance: float | None = None
    folder: Path | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    no_effect: Sequence[str] = ()
    choices: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def profile(self) -> Profile:
        """The solution, with the outcomes that went before it."""
        with one_blas_thread():
            earlier = [load() for load in self.earlier_outcomes]
            return replace(self.load_profile(), earlier_outcomes=earlier)

    def deferred_outcomes(self) -> Callable[[], Outcomes]:
        """A function that gives the mean outcomes. It keeps no large profile in memory."""
        if "profile" in vars(self):
            return constant(self.profile.mean_outcomes())
        load_profile = self.load_profile
        return cache(lambda: load_profile().mean_outcomes())

    def loaded(self) -> RunData:
        """The same, with nothing left to compute, and so nothing of the method that made it."""
        earlier = list(map(constant, self.profile.earlier_outcomes))
        return replace(self, load_profile=constant(self.profile), earlier_outcomes=earlier)

    @property
    def layout(self) -> Layout:
        """How the game is drawn."""
        return self.profile.layout

    @property
    def game_facts(self) -> dict[str, Any]:
        """What tells a game in memory from others in a comparison."""
        return self.profile.sizes() | self.attributes if self.attributes else {}

    def checked_game(self, history: list[Row]) -> AnyCheckedGame:
        """Read the game, and refuse it if it has changed since the run that has this `history`."""
        rules = rules_of(self.load_game())
        self.profile.require_same_game(rules, history)
        return rules

    @classmethod
    def in_memory(
        cls, game: AnyGame, load_profile: Callable[[], Profile], **choices: Any
    ) -> RunData:
        """That of a solution with no strategy set. `choices` are its method and components."""
        named = {key: name_of(choice) for key, choice in choices.items()}
        label = " ".join(named[key] for key in ("method", "oracle", "solver") if key in named)
        attributes = {**plain_attributes(game), "name": type(game).__name__}
        loaders = constant(game), constant([[]] * game.n_populations), constant({})
        return cls(label, load_profile, *loaders, choices=named, attributes=attributes)
