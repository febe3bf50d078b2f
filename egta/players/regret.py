"""How good a mean field equilibrium is when only n people play it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from egta.empirical.strategy import Table
from egta.players.deviations import gain_estimator
from egta.result import Result
from egta.runs.folder import Run, as_result
from egta.scoring.exact import Evaluation
from egta.seeds import MAX_SEED
from mfg_envs.games.kinds import finite_rules
from mfg_envs.inputs.checks import InputError, whole
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.rules import CheckedGame

MAX_PLAYERS = 10**9


@dataclass(frozen=True)
class FinitePlayerRegret:
    """A lower bound on the regret of the game with `players` in each population.

    It is a lower bound since only some deviations are tried, none of which observes the others.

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


def _strategies_of(result: Result, rules: CheckedGame) -> list[list[Table]]:
    """Each population's strategy set, which is empty for a method that keeps none."""
    sets: Iterable[tuple[list[Any], Table]] = zip(
        result._run_data.load_strategies(), rules.uniform_policy(), strict=True
    )
    return [[uniform, *strategies[1:]] if strategies else [] for strategies, uniform in sets]


def finite_player_regret(
    run: Run, players: int, *, episodes: int = 1000, seed: int = 0
) -> FinitePlayerRegret:
    """Let `players` of each population play a run's policy, and try one of them on deviations.

    Rewards and transitions depend on the empirical distribution of all players. The deviations
    are the strategies of the empirical game and the best response to the mean field. To avoid
    selection bias, the best is chosen on `episodes // 4` episodes and measured on `episodes`
    fresh ones.

    Args:
        run: a `Result` or a run folder. For a folder, a custom game's module is imported.
    """
    return next(finite_player_regrets(as_result(run), [players], episodes, seed))


def finite_player_regrets(
    result: Result, sizes: Sequence[int], episodes: int, seed: int
) -> Iterator[FinitePlayerRegret]:
    """`finite_player_regret` for each of several numbers of players. The run is read once."""
    from scipy.special import stdtrit  # slow to import

    sizes = [whole(players, "players", 1, MAX_PLAYERS) for players in sizes]
    episodes = whole(episodes, "episodes", 4, 10**7)
    seed = whole(seed, "seed", 0, MAX_SEED)
    rules = finite_rules(
        result._run_data.load_game(), "the check with finitely many players", "use egta.rollout"
    )
    if len(rules.tree) > 1:
        raise InputError(
            "the check with finitely many players cannot handle a ScenarioGame: it would let each "
            "player draw a scenario of their own"
        )
    result._run_data.profile.require_same_game(rules, result.history)
    evaluation = Evaluation(rules, induce(rules, result.policy))
    strategy_sets = _strategies_of(result, rules)
    for players in sizes:
        gains = []
        names = []
        variance = 0.0
        for i, strategies in enumerate(strategy_sets):
            kept = [k for k, table in enumerate(strategies) if table.size]  # large ones get dropped
            candidates = [evaluation.plans[i].actions, *(strategies[k] for k in kept)]
            estimate = partial(gain_estimator(rules), evaluation.frozen, result.policy, players, i)
            pilot_seeds = ([episode, i, 1, seed] for episode in range(episodes // 4))
            best = int(estimate([result.policy[i], *candidates], pilot_seeds).mean(axis=0).argmax())
            seeds = ([episode, i, 2, seed] for episode in range(episodes))
            samples = estimate([result.policy[i], candidates[best]], seeds)
            gains.append(float(samples.mean()))
            names.append(f"strategy {kept[best - 1]}" if best else "mean-field best response")
            variance += float(samples.var(ddof=1)) / episodes
        gain = sum(gains)
        margin = float(stdtrit(episodes - 1, 0.975)) * math.sqrt(variance)
        yield FinitePlayerRegret(
            players, gain, gain - margin, gain + margin, tuple(gains), tuple(names)
        )
