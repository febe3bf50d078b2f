"""Best responses and regret in a tabular game, where dynamic programming evaluates everything."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from egta.empirical.strategy import Table, compact
from egta.empirical.tabular import TabularEmpiricalGame
from egta.evaluation import Evaluation
from egta.methods.backend import GameBackend
from egta.methods.base import Record, Scored
from egta.methods.oracle_runner import OracleRunner
from egta.methods.soft import checked_preferences, soft_strategies
from egta.solvers.base import USUAL_INERTIA
from mfg_envs.inputs.checks import Floats, distributions, warn
from mfg_envs.tabular.forward import policy_behind
from mfg_envs.tabular.frozen import require_allowed
from mfg_envs.tabular.rules import CheckedGame


def _checked(
    rules: CheckedGame, population: int, soft: bool, reply: Any
) -> tuple[Floats, list[Floats]]:
    shape = rules.policy_shape[1:]
    allowed = rules.mask(population)
    axes = dict(zip(("time", "state", "action"), shape, strict=True))
    policy = distributions(reply.policy, "its policy", axes)
    require_allowed(policy, allowed, "its policy")
    preferences = getattr(reply, "preferences", None) if soft else None
    return policy, checked_preferences(preferences, shape, allowed)


def respond(
    runner: OracleRunner, target: Evaluation, record: Record, soft: bool = False
) -> list[list[Table]]:
    """For each population, a best response to the `target`, and then any `soft` strategies."""
    rules = target.frozen.rules
    mean_field = target.mean_field
    oracle: Any = runner.oracle
    strategies: list[list[Table]] = []
    captures: list[float | None] = []
    with record.timing("oracle"):
        policy: Any = policy_behind(mean_field, rules.allowed) if soft else None
        for i in range(rules.n_populations):
            if hasattr(oracle, "reply_from_plan"):  # evaluating the target has done its work
                response = oracle.reply_from_plan(target.plans[i])
                preferences = (
                    oracle.preferences_against(target.frozen, i, policy[i]) if soft else []
                )
                captures.append(1.0)
            else:
                check = partial(_checked, rules, i, soft)
                response, preferences = runner.ask(mean_field, i, record, check)
                captures.append(target.capture(response, i))
            strategies.append([compact(response, rules.n_actions)])
            for table in preferences:
                states = mean_field.states[i, : rules.horizon]
                strategies[i] += soft_strategies(policy[i], states, table, rules.mask(i))
    known = [capture for capture in captures if capture is not None]
    record.row["capture"] = sum(known) / len(known) if known else None
    record.row["captures"] = captures
    return strategies


@dataclass
class TabularBackend(GameBackend):
    """The oracle may respond to any mixture, and regret is exact."""

    empirical: TabularEmpiricalGame
    defaults: ClassVar = {"oracle": "exact", "simulator": "exact"}
    inertia = USUAL_INERTIA
    useful_weight = 0.08
    adaptive_iterations = 36
    has_policy_tables = True
    responds_to_result = False

    def __post_init__(self) -> None:
        if self.planner:
            warn("simulator.planner has no effect in a tabular game, whose regret is exact")

    @staticmethod
    def first_steps(rules: CheckedGame, least: int) -> int:
        return least * len(rules.tree)

    def uniform(self) -> list[Table]:
        rules = self.empirical.rules
        return [compact(own, rules.n_actions) for own in rules.uniform_policy()]

    def best_responses(self, target: Floats, record: Record) -> list[list[Table]]:
        with record.timing("evaluation"):
            evaluation = self.empirical.target(target)
        return respond(self.runner, evaluation, record, self.soft)

    def evaluate(self, weights: Floats, iteration: int) -> Evaluation:
        return self.empirical.evaluate(weights)

    def policy(self, shares: list[Any], scored: Scored) -> Floats:
        return policy_behind(scored.mean_field, self.empirical.rules.allowed)

    def unused_settings(self) -> list[str]:
        return ["simulator.planner"]
