"""Best responses and regret in an `EnvGame`, whose judge is a second learner."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from egta import seeds
from egta.empirical.env_games import EnvEmpiricalGame
from egta.history import Limits, meets
from egta.methods.base import Scored
from egta.methods.record import Record, State
from egta.methods.simulated_backend import Estimated, SimulatedBackend, Target
from egta.scoring.env_estimate import (
    fresh_estimate,
    judge_steps,
    learned_deviations,
    paired_estimate,
)
from egta.status import no_gain_advice
from mfg_envs.env_games.check import check_reset
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.inputs.checks import Floats, warn

EnvTarget = Target[FrozenEnvGame]
_EVER_GAINED = "ever_gained"


@dataclass
class EnvBackend(SimulatedBackend[FrozenEnvGame]):
    """Steps are dear, so the mean field and the estimate reuse the empirical game's episodes.

    Only the last row has a judge, and fresh episodes.
    """

    empirical: EnvEmpiricalGame

    def __post_init__(self) -> None:
        if self.planner:
            warn("the planner cannot search an EnvGame, so a second learner judges the last row")
        self._ever_gained = np.zeros(self.empirical.rules.n_populations, dtype=bool)

    def _simulate(self, weights: Floats, iteration: int) -> FrozenEnvGame:
        seed = self._seed(iteration, seeds.CROWD)
        return FrozenEnvGame(self.empirical.rules, self.empirical.mean_field(weights, (seed,)))

    def _judge(self, target: EnvTarget, earlier: object, record: Record) -> None:
        if target.is_thorough:
            rules = self.empirical.rules
            players = self.empirical.players
            steps = judge_steps(target.steps, players, rules.horizon)
            mixtures = self._mixtures(target.weights)
            seed = self._seed(target.iteration, seeds.PLANNER)
            _, target.plans = learned_deviations(rules, mixtures, players, steps, seed)
            record.row["judge_steps"] = steps

    def _estimate(self, target: EnvTarget) -> Estimated:
        empirical = self.empirical
        # The response is played for the set in any case, so that a resumed run counts alike.
        shares = [np.append(part, 0) for part in empirical.simplices.split(target.weights)]
        episodes = empirical.episodes(shares, [strategies[0] for strategies in target.responses])
        deviations = [(-1, best) for best in self._best_in_set(target.weights)]
        estimate = paired_estimate(empirical.rules, episodes, shares, deviations)
        if target.is_thorough:  # only the better of those two is played again, beside the judge's
            pairs = zip(self._deviations(target), estimate.gains.argmax(axis=1), strict=True)
            estimate = fresh_estimate(
                empirical.rules,
                self._mixtures(target.weights),
                [[tried[better], tried[-1]] for tried, better in pairs],
                empirical.players,
                self._seed(target.iteration, seeds.ESTIMATE),
            )
        self._ever_gained |= estimate.are_significant.any(axis=1)
        row = estimate.figures()
        row["ever_gained"] = self._ever_gained.tolist()
        return Estimated(target.frozen.mean_field, row)

    def score(self, weights: Floats, record: Record, limits: Limits | None) -> Scored:
        scored = super().score(weights, record, limits)
        if limits is None:
            return scored
        responses = cast(EnvTarget, self._target).responses
        check_reset(self.empirical.rules, [strategies[0] for strategies in responses])
        row = record.row | scored.figures()
        is_last = row["iteration"] >= limits.iterations or meets(row, limits.tolerance)
        if is_last and (advice := no_gain_advice(row)):
            warn(advice)
        return scored

    def transferable(self) -> State:
        return {_EVER_GAINED: self._ever_gained.copy()}

    def take_over(self, state: State) -> None:
        self._ever_gained = state.get(_EVER_GAINED, self._ever_gained).copy()

    def state_dict(self) -> State:
        return super().state_dict() | self.transferable()

    def restore(self, state: State, weights: Floats, iteration: int) -> None:
        super().restore(state, weights, iteration)
        self.take_over(state)
