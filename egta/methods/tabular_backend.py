"""Best responses and regret in a tabular game, where dynamic programming evaluates everything."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

from numpy.typing import ArrayLike

from egta.empirical.strategy import Table, compact
from egta.empirical.tabular import TabularEmpiricalGame
from egta.history import Limits
from egta.methods.backend import GameBackend
from egta.methods.oracle_runner import OracleRunner
from egta.methods.record import Record
from egta.methods.soft import checked_preferences, soft_strategies
from egta.scoring.exact import Evaluation
from mfg_envs.inputs.checks import Floats, warn
from mfg_envs.tabular.forward import policy_behind
from mfg_envs.tabular.mean_field import MeanField
from oracles.protocol import Reply, Request
from oracles.tables import as_table


def _checked(target: Evaluation, request: Request, reply: Reply) -> list[Table]:
    """Return the reply's best response, and any soft strategies, in their compact form."""
    frozen = target.frozen
    rules = frozen.rules
    population = request.population
    allowed = rules.mask(population)
    # The exact oracle returns the very arrays that scoring has computed, which need no checks.
    is_exact = reply.policy is target.plans[population].actions
    tables: list[Table] = [target.plans[population].actions]
    if not is_exact:
        policies = [reply.policy, *(reply.strategies if request.wants_preferences else ())]
        tables = [as_table(policy, frozen, population) for policy in policies]
    strategies = [compact(table, rules.n_actions) for table in tables]
    if request.wants_preferences:
        states = target.mean_field.states[population, : rules.horizon]
        for table in checked_preferences(reply.preferences, rules.policy_shape[1:], allowed):
            strategies += soft_strategies(frozen.policy[population], states, table, allowed)
    return strategies


def respond(
    runner: OracleRunner, target: Evaluation, record: Record, soft: bool = False
) -> list[list[Table]]:
    """Return each population's best response to the `target`, followed by any `soft` strategies."""
    with record.timing("oracle"):
        requests = [
            runner.request(i, record.row["iteration"], target.mean_field, target.frozen, soft)
            for i in range(len(target.plans))
        ]
        strategies = runner.ask(requests, record, partial(_checked, target))
        captures = [target.capture(best, i) for i, (best, *_) in enumerate(strategies)]
    known = [capture for capture in captures if capture is not None]
    record.row["capture"] = sum(known) / len(known) if known else None
    record.row["captures"] = captures
    return strategies


@dataclass
class TabularBackend(GameBackend[Evaluation]):
    """Mean fields and regret are exact, unless the simulator samples the oracle's mean field."""

    empirical: TabularEmpiricalGame

    def __post_init__(self) -> None:
        if self.planner:
            warn("simulator.planner has no effect in a tabular game, whose regret is exact")

    def uniform(self) -> list[Table]:
        rules = self.empirical.rules
        return [compact(policy, rules.n_actions) for policy in rules.uniform_policy()]

    def freeze(self, weights: Floats, iteration: int) -> Evaluation:
        return self.empirical.target(weights)

    def respond(self, frozen: Evaluation, record: Record) -> list[list[Table]]:
        return respond(self.runner, frozen, record, self.soft)

    def score(self, weights: Floats, record: Record, limits: Limits | None) -> Evaluation:
        return self.empirical.evaluate(weights)

    def policy(self, shares: Sequence[ArrayLike], mean_field: object) -> Floats:
        return policy_behind(cast(MeanField, mean_field), self.empirical.rules.allowed)
