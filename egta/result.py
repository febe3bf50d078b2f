"""What every method returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from egta.empirical.strategy import Strategy
from egta.methods.base import Row
from mfg_envs import Game, MeanField
from mfg_envs.inputs.checks import Floats


@dataclass(frozen=True)
class Origin:
    """Where a result came from: a game in memory, or a run folder."""

    label: str
    walls: NDArray[np.bool_]  # (height, width), for drawing
    game: Game | None = None
    strategies: list[list[Strategy]] | None = None
    folder: Path | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    hyperparameters: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Result:
    """The last iteration of a run, and the history of all.

    Attributes:
        regret: of `policy`, by exact dynamic programming, summed over populations.
        policy: (N, T, X, A).
        mean_field: the one that `policy` induces.
        history: a dict for each iteration from 0, with at least `iteration`, `regret`, and the
            running totals `utility_queries`, `env_steps` and `seconds`.
    """

    regret: float
    policy: Floats = field(repr=False)
    mean_field: MeanField
    history: list[Row] = field(repr=False)
    _origin: Origin = field(repr=False)
