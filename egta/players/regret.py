"""How good a mean field equilibrium is when only n people play it."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from egta.empirical.strategy import Strategy
from egta.evaluation import Appraisal
from egta.jobs.build import build_game
from egta.players.deviations import Deviations, LocalDeviations, PlayedDeviations
from egta.reports.groups import Run, as_result
from egta.result import Result
from egta.runs.folder import RunFolder
from egta.seeds import MAX_SEED
from mfg_envs import Game
from mfg_envs.inputs.checks import Floats, InputError, whole
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.grid_game import GridGame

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


def _game_and_strategies(result: Result) -> tuple[Game, list[list[Strategy]]]:
    origin = result._origin
    if origin.game is not None:
        return origin.game, origin.strategies or [[] for _ in result.policy]
    game = build_game(origin.settings)
    if game.policy_shape != result.policy.shape:
        raise InputError(
            f"the game of {origin.folder} has changed since the run: its shape differs"
        )
    uniform = game.uniform_policy()[0]
    strategies = [[uniform] if "strategies" in result.history[0] else [] for _ in result.policy]
    for added in RunFolder(origin.folder or "").read_added(result.history):
        for population, strategy in added.items():
            strategies[population].append(strategy)
    return game, strategies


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
    from scipy.special import stdtrit  # slow to import

    players = whole(players, "players", 1, MAX_PLAYERS)
    episodes, seed = whole(episodes, "episodes", 4, MAX_EPISODES), whole(seed, "seed", 0, MAX_SEED)
    result = as_result(run)
    game, strategies = _game_and_strategies(result)
    appraisal = Appraisal(game, induce(game, result.policy))
    kind = LocalDeviations if isinstance(game, GridGame) else PlayedDeviations
    gains, names, variance = [], [], 0.0
    for i, own in enumerate(strategies):
        candidates = [appraisal.replies[i], *own]
        trying = partial(kind, appraisal.frozen, result.policy, players, i)
        best = int(_sample(trying(candidates), episodes // 4, i, 1, seed).mean(axis=0).argmax())
        samples = _sample(trying([candidates[best]]), episodes, i, 2, seed)
        gains.append(float(samples.mean()))
        names.append(f"strategy {best - 1}" if best else "mean-field best response")
        variance += float(samples.var(ddof=1)) / episodes
    gain, margin = sum(gains), float(stdtrit(episodes - 1, 0.975)) * math.sqrt(variance)
    return FinitePlayerRegret(
        players, gain, gain - margin, gain + margin, tuple(gains), tuple(names)
    )
