"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from egta.empirical.strategy import Strategy
from egta.methods.base import Row
from mfg_envs.envs.layout import Layout, layout_of
from mfg_envs.games.kinds import AnyGame, AnyRules, fingerprint_of
from mfg_envs.inputs.checks import Floats
from mfg_envs.inputs.names import name_of
from mfg_envs.particles.rules import ParticleRules


@dataclass(frozen=True)
class Origin:
    """Where a result came from: a game in memory, or a run folder."""

    label: str
    layout: Layout
    game: AnyGame | None = None
    strategies: list[list[Strategy]] | None = None
    folder: Path | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    fingerprint: Floats | None = None  # of a particle game, as it was solved
    # For a game in memory, in place of settings: how it was solved, and what the game was.
    choices: dict[str, Any] = field(default_factory=dict)
    game_facts: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def in_memory(
        cls,
        rules: AnyRules,
        mean_field: Any,
        strategies: list[list[Strategy]] | None,
        **choices: Any,
    ) -> "Origin":
        """`choices` are the method and its components, as names or as objects."""
        game = rules.game
        named = {key: name_of(choice) for key, choice in choices.items()}
        facts = {
            k: v for k, v in vars(game).items() if k[0] != "_" and isinstance(v, int | float | str)
        }
        facts |= {"dim": rules.dim} if isinstance(rules, ParticleRules) else {}
        label = " ".join(named[key] for key in ("method", "oracle", "solver") if key in named)
        facts["name"] = type(game).__name__
        return cls(
            label,
            layout_of(rules, mean_field),
            game,
            strategies,
            fingerprint=fingerprint_of(rules, mean_field),
            choices=named,
            game_facts=facts,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The last iteration of a run, and the history of all.

    Attributes:
        regret: of `policy`, by exact dynamic programming, summed over populations. In a particle
            game it is an estimated lower bound, between a row's `regret_low` and `regret_high`.
        policy: (N, T, X, A). In a particle game, each population's `strategies` and `weights`.
        mean_field: the one that `policy` induces. In a particle game, a rollout of some players.
        history: a dict for each iteration from 0, with at least `iteration`, `regret`, and the
            running totals `utility_queries`, `env_steps` and `seconds`.
    """

    regret: float
    policy: Any
    mean_field: Any
    history: list[Row]
    _origin: Origin

    def __repr__(self) -> str:
        is_estimate = any("regret_low" in row for row in self.history[-1:])
        caveat = " (an estimate and a lower bound)" if is_estimate else ""
        return f"Result(regret={self.regret!r}{caveat}, mean_field={self.mean_field!r})"
