"""Replies and scores in a tabular game, where dynamic programming judges everything."""

from functools import partial
from typing import Any

from egta.empirical.strategy import Table, compact
from egta.empirical.tabular import TabularGame
from egta.evaluation import Appraisal
from egta.methods.arena import Arena
from egta.methods.base import Record, Scored
from egta.methods.responder import Responder
from mfg_envs.inputs.checks import Floats, distributions
from mfg_envs.inputs.limits import working_bytes
from mfg_envs.tabular.forward import policy_of
from mfg_envs.tabular.frozen import require_allowed
from mfg_envs.tabular.rules import Rules


def _checked(rules: Rules, population: int, reply: Any) -> Floats:
    axes = dict(zip(("time", "state", "action"), rules.policy_shape[1:], strict=True))
    policy = distributions(reply.policy, "its policy", axes)
    require_allowed(policy, rules.mask(population), "its policy")
    return policy


def respond(responder: Responder, appraisal: Appraisal, record: Record) -> list[Table]:
    """One strategy a population against the crowd of `appraisal`, which then scores it."""
    rules, strategies = appraisal.frozen.rules, []
    captures: list[float | None] = []
    with record.timing("oracle"):
        for i in range(rules.n_populations):
            if reuse := getattr(responder.oracle, "reply_from_plan", None):
                strategy = reuse(appraisal.plans[i])
                captures.append(1.0)
            else:
                strategy = responder.ask(
                    appraisal.mean_field, i, record, partial(_checked, rules, i)
                )
                captures.append(appraisal.capture(strategy, i))
            strategies.append(compact(strategy, rules.n_actions))
    known = [capture for capture in captures if capture is not None]
    record.row.update(capture=sum(known) / len(known) if known else None, captures=captures)
    return strategies


class TabularArena(Arena):
    """The oracle may reply to any mixture, and scores are exact."""

    empirical: TabularGame

    def __init__(self, empirical: TabularGame, responder: Responder) -> None:
        self.empirical, self.responder, self._rules = empirical, responder, empirical.rules

    def uniform(self) -> list[Table]:
        return [compact(own, self._rules.n_actions) for own in self._rules.uniform_policy()]

    def replies(self, target: Floats, record: Record) -> list[list[Table]]:
        with record.timing("evaluation"):
            appraisal = self.empirical.target(target)
        return [[reply] for reply in respond(self.responder, appraisal, record)]

    def appraise(self, weights: Floats, iteration: int) -> Appraisal:
        return self.empirical.appraise(weights)

    def policy(self, shares: list[Any], scored: Scored) -> Floats:
        return policy_of(scored.mean_field.occupancy, self._rules.allowed)

    def working_bytes(self) -> float:
        return working_bytes(*self._rules.policy_shape)
