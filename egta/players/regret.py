"""How good a mean field equilibrium is when only n people play it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from egta.players.deviations import Deviations, deviations_for
from egta.players.reopening import reevaluate, strategies_of
from egta.reports.groups import Run, as_result
from egta.result import Result
from egta.seeds import MAX_SEED
from mfg_envs.inputs.checks import Floats, whole

MAX_PLAYERS = 10**9
MAX_EPISODES = 10**7


@dataclass(frozen=True)
class FinitePlayerRegret:
    """A lower bound on the regret of the game with `players` in each population.

    It is a lower bound since only some deviations are tried, none of which watches the others.

    Attributes:
        gain: the estimated gain of one player who switches, summed over populations.
        low, high: its 95% confidence interval.
        gains: each population's part of `gain`.
        deviations: for each population, what the player switches to.
    """

    players: int
    gain: float
    low: float
    high: float
    gains: tuple[float, ...]
    deviations: tuple[str, ...]


def _sample(deviations: Deviations, episodes: int, *seed: int) -> Floats:
    """(episode, candidate)."""
    return np.array([deviations.gains([episode, *seed]) for episode in range(episodes)])


def finite_player_regret(
    run: Run, players: int, *, episodes: int = 1000, seed: int = 0
) -> FinitePlayerRegret:
    """Let `players` of each population play a run's policy, and try one of them on deviations.

    Everyone feels the empirical crowd, themselves included. The deviations are the strategies of
    the empirical game and the best response to the mean field. The best is picked on a quarter
    as many episodes again, and measured on `episodes` fresh ones, so the pick biases nothing.

    Args:
        run: a `Result` or a run folder. For a folder, a custom game's module is imported.
    """
    return next(finite_player_regrets(as_result(run), [players], episodes, seed))


def finite_player_regrets(
    result: Result, sizes: Sequence[int], episodes: int, seed: int
) -> Iterator[FinitePlayerRegret]:
    """The same for each of several numbers of players, with the game and the run read once."""
    from scipy.special import stdtrit  # slow to import

    sizes = [whole(players, "players", 1, MAX_PLAYERS) for players in sizes]
    episodes, seed = whole(episodes, "episodes", 4, MAX_EPISODES), whole(seed, "seed", 0, MAX_SEED)
    evaluation = reevaluate(result)
    rules = evaluation.frozen.rules
    strategies, kind = strategies_of(result, rules), deviations_for(rules)
    for players in sizes:
        gains, names, variance = [], [], 0.0
        for i, own in enumerate(strategies):
            kept = [k for k, strategy in enumerate(own) if strategy.size]  # large ones get dropped
            candidates = [evaluation.plans[i].actions, *(own[k] for k in kept)]
            trying = partial(kind, evaluation.frozen, result.policy, players, i)
            best = int(_sample(trying(candidates), episodes // 4, i, 1, seed).mean(axis=0).argmax())
            samples = _sample(trying([candidates[best]]), episodes, i, 2, seed)
            gains.append(float(samples.mean()))
            names.append(f"strategy {kept[best - 1]}" if best else "mean-field best response")
            variance += float(samples.var(ddof=1)) / episodes
        gain, margin = sum(gains), float(stdtrit(episodes - 1, 0.975)) * math.sqrt(variance)
        yield FinitePlayerRegret(
            players, gain, gain - margin, gain + margin, tuple(gains), tuple(names)
        )
