"""What every method returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from egta.empirical.strategy import Strategy
from egta.methods.base import Method, Row, State, is_estimate
from egta.profiles.actors import Actor, Agent
from egta.profiles.base import Profile
from egta.seeds import MAX_SEED
from mfg_envs.envs.layout import Layout
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import Floats, flag, whole
from mfg_envs.inputs.names import name_of, plain_attributes


def _itself(value: Any) -> Any:
    return value


def constant(value: Any) -> Callable[[], Any]:
    """A function that gives `value`. Unlike a lambda, it lets a result go to another process."""
    return partial(_itself, value)


@dataclass(frozen=True)
class Origin:
    """Where a result came from: a game in memory, or a run folder.

    Attributes:
        load_game: gives the game. That of a run's config is built, so its module is imported.
        load_strategies: gives each population's set, which is empty if the method keeps none. Its
            first entry, the uniform policy, may be left as None.
        load_memory: gives the method's `state_dict`.
        settings, hyperparameters, no_effect: those that a run folder records.
        choices, game_facts: for a game in memory, how it was solved, and its plain attributes.
    """

    label: str
    profile: Profile
    load_game: Callable[[], AnyGame]
    load_strategies: Callable[[], list[list[Strategy]]]
    load_memory: Callable[[], State]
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
        strategies: list[list[Strategy]] | None,
        memory: State | None = None,
        **choices: Any,
    ) -> Origin:
        """`choices` are the method and its components, as names or as objects."""
        named = {key: name_of(choice) for key, choice in choices.items()}
        label = " ".join(named[key] for key in ("method", "oracle", "solver") if key in named)
        facts = {**plain_attributes(game), **profile.sizes(), "name": type(game).__name__}
        sets = strategies or [[] for _ in profile.policy]
        loaders = constant(game), constant(sets), constant(memory or {})
        return cls(label, profile, *loaders, choices=named, game_facts=facts)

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
            of its players, or with a `shock`, `ScenarioRollouts`.
        history: a dict for each iteration from 0, with at least `iteration`, `regret`, and the
            running totals `utility_queries`, `env_steps` and `seconds`.
    """

    regret: float
    policy: Any
    mean_field: Any
    history: list[Row]
    _origin: Origin

    @property
    def outcomes(self) -> dict[str, Floats]:
        """Each of the game's `outcomes` over time, (T,). With common noise, it is the expectation.

        A game without `outcomes` gets the mean state, or each state's share, and the mean action.
        """
        return self._origin.profile.mean_outcomes()

    def _actor(self, population: int) -> Actor:
        population = whole(population, "population", 0, len(self.policy) - 1)
        return self._origin.profile.actor(population, self._origin.load_game)

    def act(
        self,
        t: int,
        states: ArrayLike,
        population: int = 0,
        deterministic: bool = False,
        seed: int | np.random.Generator = 0,
        *,
        signals: ArrayLike | None = None,
    ) -> NDArray[Any]:
        """The actions that the policy takes in `states` at time `t`, in the game's own units.

        Args:
            states: indices (n,) or `state_names` in a tabular game, and rows (n, d) in a
                particle game.
            deterministic: take the likeliest action, or in a particle game the heaviest strategy.
                Otherwise an action, or a strategy, is drawn for each row.
            seed: the same number gives the same draws at every call. In a loop, pass a NumPy
                `Generator`, or another number each time.
            signals: in a particle game with a `shock`, what everyone sees: (j,), or (n, j).

        Returns:
            An action for each row: integers (n,) if they are discrete, and otherwise (n, ...).
        """
        is_generator = isinstance(seed, np.random.Generator)
        rng = np.random.default_rng(seed if is_generator else whole(seed, "seed", 0, MAX_SEED))
        deterministic = flag(deterministic, "deterministic")
        return self._actor(population).act(t, states, signals, deterministic, rng)

    def agent(self, population: int = 0, *, seed: int = 0) -> Agent:
        """The policy as an object with Stable-Baselines3's `predict`, for `evaluate_policy`.

        It acts on the observations of an env that was made with `mean_field=result.mean_field`.
        """
        return Agent(self._actor(population), whole(seed, "seed", 0, MAX_SEED))

    def __repr__(self) -> str:
        is_bound = any(map(is_estimate, self.history[-1:]))
        caveat = " (an estimate and a lower bound)" if is_bound else ""
        return f"Result(regret={self.regret!r}{caveat}, mean_field={self.mean_field!r})"


class DeferredResult(Result):
    """The result of a method's last iteration, whose fields are computed when one is first read.

    It takes no part of the method's state that a later iteration changes.
    """

    def __init__(self, method: Method, choices: dict[str, Any]) -> None:
        history = method.history
        length = len(history)
        game = method.rules.game
        profile = method.deferred_profile()
        strategies = [list(strategies) for strategies in method.strategies]
        memory = method.transferable()

        def load() -> Result:
            origin = Origin.in_memory(game, profile(), strategies, memory, **choices)
            return origin.result(history[:length])

        vars(self).update(regret=history[-1]["regret"], _load=load)

    def __getattr__(self, name: str) -> Any:
        if name not in Result.__dataclass_fields__:
            raise AttributeError(f"'Result' object has no attribute {name!r}")
        return getattr(self.loaded(), name)

    def loaded(self) -> Result:
        """The plain result, which holds nothing of the method."""
        if "_loaded" not in vars(self):
            vars(self)["_loaded"] = vars(self)["_load"]()
            del vars(self)["_load"]
        return vars(self)["_loaded"]

    def __reduce__(self) -> tuple[type[Result], tuple[Any, ...]]:
        return Result, tuple(vars(self.loaded()).values())
