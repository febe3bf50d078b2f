"""`EnvGame`s, whose judge is a second learner."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from egta import seeds
from egta.empirical.env_games import EnvEmpiricalGame
from egta.history import meets
from egta.kinds.base import Pooling, Replies
from egta.kinds.simulated import Estimated, MixturesIn, SimulatedKind, required_sizes
from egta.profiles.env_games import EnvProfile
from egta.record import Record, State
from egta.scoring.env_estimate import (
    FRESH_FACTOR,
    fresh_estimate,
    judge_steps,
    learned_deviations,
    paired_estimate,
)
from egta.scoring.exact import Score
from egta.scoring.sample_sizes import BATCHES
from egta.status import no_gain_advice, weak_judge_advice
from mfg_envs import EnvGame
from mfg_envs.env_games.check import check_reset
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.inputs.checks import Floats, warn
from mfg_envs.inputs.declared import declared
from mfg_envs.particles.strategy import Strategy

_STRATEGY_STEPS = 24_000  # the most that playing one strategy takes


class EnvKind(SimulatedKind):
    """Steps are dear, so the mean field and the estimate reuse the empirical game's episodes.

    Only the last row has a judge, and fresh episodes.
    """

    empirical: EnvEmpiricalGame

    profile = EnvProfile
    least_steps = 100_000

    _ever_gained = np.zeros(1, dtype=bool)  # for each population, or at first one for all

    def __post_init__(self) -> None:
        if self.planner:
            warn("the planner cannot search an EnvGame, so a second learner judges the last row")

    @staticmethod
    def sampling(game: Any) -> dict[str, int]:
        """With a `before_step`, each query plays all strategies again, with fewer players."""
        if not isinstance(game, EnvGame):
            return {}
        steps = _STRATEGY_STEPS // (8 if declared(game, "before_step") else 1)
        return {"players": min(max(steps // game.horizon, 32), 1000)}

    @staticmethod
    def empirical_game(
        rules: CheckedEnvGame, sizes: dict[str, int] | None, seed: int, pooling: Pooling | None
    ) -> EnvEmpiricalGame:
        players = max(required_sizes(sizes)["players"], BATCHES)
        return EnvEmpiricalGame(rules, (seed,), pooling is not None, players)

    def freeze(self, mixture: Floats, iteration: int) -> FrozenEnvGame:
        seed = self._seed(iteration, seeds.CROWD)
        return FrozenEnvGame(self.empirical.rules, self.empirical.mean_field(mixture, (seed,)))

    def _judge(self, mixture: Floats, frozen: FrozenEnvGame, record: Record) -> Sequence[Strategy]:
        if not self._is_thorough:
            return ()
        rules = frozen.rules
        players = self.empirical.players
        steps = judge_steps(record.reply_steps // rules.n_populations, players, rules.horizon)
        record.row["judge_steps"] = steps
        seed = self._seed(record.row["iteration"], seeds.PLANNER)
        return learned_deviations(rules, self._mixtures(mixture), players, steps, seed)[1]

    def _estimate(
        self, mixture: Floats, frozen: FrozenEnvGame, replies: Replies, iteration: int
    ) -> Estimated:
        empirical = self.empirical
        # The response is played for the set in any case, so that a resumed run counts alike.
        shares = [np.append(part, 0) for part in empirical.simplices.split(mixture)]
        episodes = empirical.episodes(shares, [strategies[0] for strategies in replies])
        deviations = [(-1, best) for best in self._best_in_set(mixture)]
        estimate = paired_estimate(empirical.rules, episodes, shares, deviations)
        if self._is_thorough:  # only the better of those two is played again, beside the judge's
            pairs = zip(
                self._deviations(mixture, replies), estimate.gains.argmax(axis=1), strict=True
            )
            estimate = fresh_estimate(
                empirical.rules,
                self._mixtures(mixture),
                [[tried[better], tried[-1]] for tried, better in pairs],
                empirical.players,
                self._seed(iteration, seeds.ESTIMATE),
            )
        self._ever_gained = self._ever_gained | estimate.are_significant.any(axis=1)
        row = estimate.figures()
        row["ever_gained"] = self._ever_gained.tolist()
        return Estimated(frozen.mean_field, row, estimate.value_margin)

    def score(
        self, mixture: Floats, frozen: FrozenEnvGame, replies: Replies, record: Record
    ) -> Estimated:
        scored = super().score(mixture, frozen, replies, record)
        limits = record.limits
        if limits is None:
            return scored
        check_reset(frozen.rules, [strategies[0] for strategies in replies])
        row = record.row | scored.row
        is_last = row["iteration"] >= limits.iterations or meets(row, limits.tolerance)
        if is_last and (advice := no_gain_advice(row)):
            warn(advice)
        return scored

    def transferable(self) -> State:
        return {"ever_gained": self._ever_gained}

    def take_over(self, state: State) -> None:
        self._ever_gained = state.get("ever_gained", self._ever_gained)

    @staticmethod
    def evaluate(empirical: EnvEmpiricalGame, mixtures_in: MixturesIn, seed: int) -> Score:
        rules = empirical.rules
        players = empirical.players
        mixtures = mixtures_in(FrozenEnvGame(rules, None))
        # As in a run whose oracle takes the steps of four rollouts, which is about the default.
        steps = judge_steps(FRESH_FACTOR * players * rules.horizon, players, rules.horizon)
        frozen, plans = learned_deviations(
            rules, mixtures, players, steps, seeds.derive(seed, 0, seeds.PLANNER)
        )
        deviations = [[plan] for plan in plans]
        estimate = fresh_estimate(
            rules, mixtures, deviations, players, seeds.derive(seed, 0, seeds.ESTIMATE)
        )
        if advice := weak_judge_advice(estimate.figures() | {"judge_steps": steps}):
            warn(advice)
        return estimate.score(frozen.mean_field)
