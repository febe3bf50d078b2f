"""Replies and scores in a tabular game, where dynamic programming judges everything."""

from functools import partial
from typing import Any

from egta.empirical.strategy import Table, compact
from egta.empirical.tabular import TabularEmpiricalGame
from egta.evaluation import Evaluation
from egta.methods.backend import GameBackend
from egta.methods.base import Record, Scored
from egta.methods.oracle_runner import OracleRunner
from egta.methods.soft import TYPICAL_COUNT, checked_preferences, soft_bytes, soft_strategies
from mfg_envs.inputs.checks import Floats, distributions
from mfg_envs.inputs.limits import working_bytes
from mfg_envs.tabular.forward import policy_of
from mfg_envs.tabular.frozen import require_allowed
from mfg_envs.tabular.rules import Rules


def _checked(rules: Rules, population: int, soft: bool, reply: Any) -> tuple[Floats, list[Floats]]:
    shape, allowed = rules.policy_shape[1:], rules.mask(population)
    axes = dict(zip(("time", "state", "action"), shape, strict=True))
    policy = distributions(reply.policy, "its policy", axes)
    require_allowed(policy, allowed, "its policy")
    preferences = getattr(reply, "preferences", None) if soft else None
    return policy, checked_preferences(preferences, shape, allowed)


def respond(
    runner: OracleRunner, evaluation: Evaluation, record: Record, soft: bool = False
) -> list[list[Table]]:
    """For each population, a reply to the crowd of `evaluation`, and then any `soft` strategies."""
    rules, crowd, oracle = evaluation.frozen.rules, evaluation.mean_field, runner.oracle
    strategies: list[list[Table]] = []
    captures: list[float | None] = []
    with record.timing("oracle"):
        played = policy_of(crowd.occupancy, rules.allowed) if soft else None
        for i in range(rules.n_populations):
            if hasattr(oracle, "reply_from_plan"):
                reply, tables = oracle.reply_from_plan(evaluation.plans[i]), []
                if played is not None:
                    tables = oracle.preferences_against(evaluation.frozen, i, played[i])  # type: ignore[attr-defined]
                captures.append(1.0)
            else:
                reply, tables = runner.ask(crowd, i, record, partial(_checked, rules, i, soft))
                captures.append(evaluation.capture(reply, i))
            strategies.append([compact(reply, rules.n_actions)])
            for table in tables:
                assert played is not None
                strategies[i] += soft_strategies(
                    played[i], crowd.states[i, :-1], table, rules.mask(i)
                )
    known = [capture for capture in captures if capture is not None]
    record.row.update(capture=sum(known) / len(known) if known else None, captures=captures)
    return strategies


class TabularBackend(GameBackend):
    """The oracle may reply to any mixture, and scores are exact."""

    empirical: TabularEmpiricalGame

    def __init__(self, empirical: TabularEmpiricalGame, runner: OracleRunner, soft: bool) -> None:
        self._soft = soft
        self.empirical, self.runner, self._rules = empirical, runner, empirical.rules

    def uniform(self) -> list[Table]:
        return [compact(own, self._rules.n_actions) for own in self._rules.uniform_policy()]

    def replies(self, target: Floats, record: Record) -> list[list[Table]]:
        with record.timing("evaluation"):
            evaluation = self.empirical.target(target)
        return respond(self.runner, evaluation, record, self._soft)

    def evaluate(self, weights: Floats, iteration: int) -> Evaluation:
        return self.empirical.evaluate(weights)

    def policy(self, shares: list[Any], scored: Scored) -> Floats:
        return policy_of(scored.mean_field.occupancy, self._rules.allowed)

    def peak_bytes(self, iterations: int) -> float:
        populations, horizon, states, actions = self._rules.policy_shape
        count = self.strategies_after(iterations)
        table = (
            horizon
            * states
            * (soft_bytes(horizon * states * actions) * actions if self._soft else 1)
        )
        return working_bytes(*self._rules.policy_shape) + populations * self.empirical.kept_bytes(
            count, table
        )

    def strategies_after(self, iterations: int) -> int:
        return 1 + iterations * (1 + TYPICAL_COUNT * self._soft)
