"""Finitely many players: their rollouts, and what one of them gains by deviating."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import scipy
from annotated_types import Interval
from numpy.typing import ArrayLike

from egta.empirical.base import Table, expand
from egta.regret import Evaluation
from egta.reports.page import save_figure
from egta.reports.tables import write_csv
from egta.result import Result
from egta.runs.folder import Run, as_result
from mfg_envs import Rollout
from mfg_envs.kinds import read_game, read_tabular_game
from mfg_envs.parallel import one_blas_thread
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.simulation import play
from mfg_envs.tabular.frozen import FrozenGame, follow, induce
from mfg_envs.tabular.kernel import dense
from mfg_envs.validation import Floats, InputError, Ints, RunSeed, require_memory, validated
from oracles.exact import action_values

Players = Annotated[int, Interval(ge=1, le=10**9)]
RolloutSize = Annotated[int, Interval(ge=1, le=10**12)]
Episodes = Annotated[int, Interval(ge=4, le=10**7)]
Seeds = Iterable[list[int]]  # one for each episode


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


@validated
def finite_player_regret(
    run: Run, players: Players, *, episodes: int = 1000, seed: int = 0
) -> FinitePlayerRegret:
    """Let `players` of each population play a run's policy, and try one of them on deviations.

    Rewards and transitions depend on the empirical distribution of all players. The deviations
    are the strategies of the empirical game and the best response to the mean field. To avoid
    selection bias, the best is chosen on `episodes // 4` episodes and measured on `episodes`
    fresh ones.

    Args:
        run: a `Result` or a run folder. For a custom game, give `load_run(folder, trust=True)`.
    """
    return next(finite_player_regrets(as_result(run), [players], episodes, seed))


@validated
def finite_player_regrets(
    result: Result, sizes: Sequence[int], episodes: Episodes, seed: RunSeed
) -> Iterator[FinitePlayerRegret]:
    """`finite_player_regret` for each of several numbers of players. The run is read once."""
    what = "the check with finitely many players"
    game = read_tabular_game(result._run_data.load_game(), what, "use egta.rollout")
    if game.is_stationary:
        raise InputError(f"{what} works step by step up to a horizon, and this game has none")
    if len(game.tree) > 1:
        raise InputError(
            f"{what} cannot handle a ScenarioGame: it would let each "
            "player draw a scenario of their own"
        )
    result._checked_game(game)
    evaluation = Evaluation(game, induce(game, result.policy))
    # Each population's strategy set, which is empty for a method that keeps none.
    stored: list[list[Any]] = result._run_data.load_strategies()
    uniform = game.uniform_policy()
    strategy_sets = [[uniform[i], *own[1:]] if own else [] for i, own in enumerate(stored)]
    for players in sizes:
        gains = []
        names = []
        variance = 0.0
        for i, strategies in enumerate(strategy_sets):
            kept = [k for k, table in enumerate(strategies) if table.size]  # large ones get dropped
            candidates = [evaluation.plans[i].actions, *(strategies[k] for k in kept)]
            deviator = _Deviator(evaluation.frozen, result.policy, players, i)
            pilot_seeds = ([episode, i, 1, seed] for episode in range(episodes // 4))
            best = int(deviator.gains(candidates, pilot_seeds).mean(axis=0).argmax())
            seeds = ([episode, i, 2, seed] for episode in range(episodes))
            samples = deviator.gains([candidates[best]], seeds)
            gains.append(float(samples.mean()))
            names.append(f"strategy {kept[best - 1]}" if best else "mean-field best response")
            variance += float(samples.var(ddof=1)) / episodes
        gain = sum(gains)
        margin = float(scipy.special.stdtrit(episodes - 1, 0.975)) * math.sqrt(variance)
        interval = gain - margin, gain + margin
        yield FinitePlayerRegret(players, gain, *interval, tuple(gains), tuple(names))


@dataclass(frozen=True)
class _Deviator:
    """One player of a `population`, while all the others of the `players` in each play `policy`."""

    frozen: FrozenGame
    policy: Floats
    players: int
    population: int

    def gains(self, deviations: list[Table], seeds: Seeds) -> Floats:
        """(episode, deviation): unbiased estimates of the gain over the policy, one a seed."""
        game = self.frozen.game
        is_local = game.parts and game.parts.is_local and not game.final_reward_reads_crowd
        estimate = self._local_gains if is_local and game.fixed_kernels else self._simulated_gains
        strategies = [self.policy[self.population], *deviations]
        return estimate([expand(strategy, game.n_actions) for strategy in strategies], seeds)

    def _others(self) -> Ints:
        """(N,): the number of players besides this one."""
        return self.players - (np.arange(len(self.policy)) == self.population)

    def _local_gains(self, tables: list[Floats], seeds: Seeds) -> Floats:
        """For games where players move independently, and rewards depend on their own cell alone.

        This is conditional Monte Carlo. An episode draws the other players' cells at each time, and
        the expectation over the deviating player's cell is exact.
        """
        game = self.frozen.game
        i = self.population
        assert game.parts is not None
        visits = []
        exact = []  # the part of each return that does not depend on the other players
        for table in tables:
            states, occupancy = follow(game.initial[i], self.frozen.kernels[i], table)
            visits.append((states[:-1] * game.discounts[:-1, None]).ravel())
            acting = game.discounts[:-1] @ occupancy.sum(axis=1) @ game.parts.by_action
            exact.append(acting + game.discounts[-1] * states[-1] @ self.frozen.final[i])
        extra_visits = np.array(visits[1:]) - visits[0]
        shares = self.frozen.mean_field.states[:, :-1]
        shares = shares / shares.sum(axis=-1, keepdims=True)
        others = self._others()[:, None]
        gains = []
        for seed in seeds:
            counts = np.random.default_rng(seed).multinomial(others, shares)
            counts[i] += 1  # in whichever cell the player is, it counts itself
            gains.append(extra_visits @ game.parts.by_state(counts / self.players)[i].ravel())
        return np.array(gains) + (np.array(exact[1:]) - exact[0])

    def _simulated_gains(self, tables: list[Floats], seeds: Seeds) -> Floats:
        """For any game. An episode is simulated once for each strategy, with common random numbers.

        The mean field game's value function is a control variate: a return is estimated as the
        strategy's value there plus the discounted sum of its TD errors among finitely many players.
        That has the mean of the plain sum of rewards, and its variance vanishes as `players` grows.
        """
        with_q = [(table, action_values(self.frozen, self.population, table)) for table in tables]
        returns = np.array([[self._return(*pair, seed) for pair in with_q] for seed in seeds])
        return returns[:, 1:] - returns[:, :1]

    def _return(self, table: Floats, q: Floats, seed: list[int]) -> float:
        game = self.frozen.game
        i = self.population
        values = np.vstack([(table * q).sum(axis=-1), self.frozen.final[i]])  # (T+1, X)
        others_rng = np.random.default_rng([*seed, 1])
        player_rng = np.random.default_rng([*seed, 2])
        counts = others_rng.multinomial(self._others(), game.initial)  # (N, X)
        state = _draw(player_rng, game.initial[i])
        total = game.initial[i] @ values[0]
        for t in range(game.horizon):
            acting = others_rng.multinomial(counts, self.policy[:, t])  # (N, X, A)
            action = _draw(player_rng, table[t, state])
            crowd = acting / self.players
            crowd[i, state, action] += 1 / self.players
            kernels = game.kernels_at(t, crowd)
            transition = dense(kernels[i].matrix[[action * game.n_states + state]])[0]
            reward = game.rewards_at(t, crowd)[i, state, action]
            td_error = reward + game.discount * (transition @ values[t + 1]) - q[t, state, action]
            total += game.discounts[t] * td_error
            state = _draw(player_rng, transition)
            for j, kernel in enumerate(kernels):
                movers = acting[j].T.ravel()
                rows = np.flatnonzero(movers)
                arrivals = others_rng.multinomial(movers[rows], dense(kernel.matrix[rows]))
                counts[j] = arrivals.sum(axis=0)
        counts[i, state] += 1
        td_error = game.final_rewards(counts / self.players)[i, state] - values[-1, state]
        return float(total + game.discounts[-1] * td_error)


def _draw(rng: np.random.Generator, probabilities: Floats) -> int:
    cumulative = probabilities.cumsum()
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))


def write_estimates(estimates: list[FinitePlayerRegret], regret: float, stem: Path) -> None:
    """Write the table `stem.csv`, and a figure of the gain against the number of players.

    The figure is `stem.pdf` and `stem.png`. `regret` is the mean field game's regret.
    """
    from egta.reports.drawing import new_panels, plain_log_scale  # which loads Matplotlib

    rows = [
        {key: getattr(estimate, key) for key in ("players", "gain", "low", "high")}
        | {"deviations": "; ".join(estimate.deviations)}
        for estimate in estimates
    ]
    write_csv(stem.with_suffix(".csv"), rows)
    figure, (axes,) = new_panels(["gain from switching"], "players in each population")
    players, gains, highs = np.transpose([(e.players, e.gain, e.high) for e in estimates])
    label = "lower bound on regret, with 95% interval"
    axes.errorbar(players, gains, highs - gains, marker="o", capsize=3, label=label)
    axes.axhline(regret, color="0.4", linestyle="--", label="regret in the mean field game")
    plain_log_scale(axes, "x")
    if regret > 0 and all(e.low > 0 for e in estimates):
        plain_log_scale(axes)
    axes.legend(frameon=False, fontsize="small")
    save_figure(figure, stem)


@validated
def rollout(
    run: Run, players: RolloutSize = 10_000, *, seed: RunSeed = 0, shocks: ArrayLike | None = None
) -> Rollout:
    """Let `players` of each population play a run's policy. They are themselves the mean field.

    Args:
        run: a `Result` or a run folder. For a custom game, give `load_run(folder, trust=True)`.
        shocks: in a particle game with a `shock`, its path (T+1, k). By default one is drawn.

    Returns:
        Their `states` (N, T+1, n, d), `actions` (N, T, n, ...) and `rewards` (N, T, n). A tabular
        game's states are indices, with d = 1. Rewards are as an env pays them. An `EnvGame` adds
        `playing`. With a `shock`, they are one scenario, with its `shocks` and `signals`.

    Raises:
        InputError: the game has changed since it was solved.
    """
    result = as_result(run)
    game = read_game(result._run_data.load_game())
    require_memory(12 * game.entries(players), f"{players:,} players")
    with one_blas_thread():
        result._checked_game(game)
        if shocks is None:
            return result._run_data.profile.rollout(game, players, seed)
        if not (isinstance(game, CheckedParticleGame) and game.has_shock):
            raise InputError("shocks are for a particle game with a shock")
        return play(game, result.policy, players, (seed,), game.checked_path(shocks)[None])[0]
