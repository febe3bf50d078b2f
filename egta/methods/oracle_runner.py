"""Putting requests to an oracle, and keeping what carries over from one to the next."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from egta import seeds
from egta.kinds import kind_for
from egta.kinds.base import Replies
from egta.methods.components import entries_under
from egta.record import Record, State
from mfg_envs.games.kinds import AnyCheckedGame
from mfg_envs.inputs.checks import InputError, RunSeed, checked
from mfg_envs.workers.pool import current_pool
from oracles import OracleError, Reply, Request, Responder, make_oracle
from oracles.protocol import NETWORK, checked_oracle
from oracles.replies import checked_reply


def _respond(oracle: Responder, request: Request, iteration: int) -> object:
    try:
        return oracle.respond(request)
    except OracleError as error:
        where = f"iteration {iteration}, population {request.population}"
        raise OracleError(f"the oracle failed at {where}: {error}") from error


class OracleRunner:
    """An oracle, and each population's seeds, memory, budget, last weight and count of env steps.

    Far from an equilibrium, a rough best response helps as much as a good one. So if it
    `adapts_budget`, a request's effort starts small. It grows whenever the meta-solver gives the
    new strategies little weight.
    """

    def __init__(
        self, rules: AnyCheckedGame, oracle: Responder | str | None, seed: int, adapts_budget: bool
    ) -> None:
        self._game = rules.game
        self._kind = kind_for(rules.game)
        oracle = self._kind.default_oracle if oracle is None else oracle
        self.oracle = make_oracle(oracle) if isinstance(oracle, str) else checked_oracle(oracle)
        self.seed = checked(seed, RunSeed, "seed")
        self._effort = len(getattr(rules, "tree", [0])) if adapts_budget else 0  # at level 1
        self._memories: list[State] = [{} for _ in range(rules.n_populations)]
        self._levels = np.zeros(rules.n_populations, dtype=np.int64)  # 0 until a budget is used
        self._weights = np.full(rules.n_populations, np.nan)
        self._steps = np.zeros(rules.n_populations, dtype=np.int64)

    @property
    def can_use_workers(self) -> bool:
        """Whether several best responses could be found at once."""
        return len(self._steps) > 1 and self.oracle.can_run_in_worker

    def _request(self, population: int, iteration: int, frozen: Any, soft: bool) -> Request:
        weight = float(self._weights[population])
        return Request(
            self._game,
            frozen and frozen.mean_field,
            population,
            seeds.derive(self.seed, iteration, population),
            memory=self._memories[population],
            last_weight=None if math.isnan(weight) else weight,
            effort=self._effort * max(int(self._levels[population]), 1) or None,
            least_steps=self._kind.least_steps,
            wants_preferences=soft and self._kind.has_exact_regret,
            frozen=frozen,
            wants_self_play=soft and not self._kind.has_exact_regret,
        )

    def hyperparameters_at(self, steps: int | None) -> dict[str, Any] | None:
        """Return what the oracle says that it trains with: in `steps`, or in its next budget."""
        request = self._request(0, 0, None, soft=False)
        if steps is not None:
            request = replace(request, effort=1, least_steps=steps)
        return self.oracle.hyperparameters_of(request)

    def respond(self, frozen: Any, record: Record, soft: bool = False) -> Replies:
        """Train each population's best response to the `frozen` game, and record what it cost.

        Args:
            soft: Whether further strategies are wanted beside each best response.
        """
        iteration = record.row["iteration"]
        requests = [self._request(i, iteration, frozen, soft) for i in range(len(self._steps))]
        answers: Iterable[object]
        with record.timing("oracle"):
            if current_pool().size > 1 and self.can_use_workers:
                light = [replace(request, frozen=None) for request in requests]
                calls = [partial(_respond, self.oracle, request, iteration) for request in light]
                answers = current_pool().map(calls, [request.effort or 1 for request in light])
            else:  # one at a time, so that each policy is copied before the next is trained
                answers = (_respond(self.oracle, request, iteration) for request in requests)
            replies = []
            for request, answer in zip(requests, answers, strict=True):
                try:
                    reply = checked_reply(answer)
                    replies.append(self._kind.strategies_of(frozen, request, reply))
                except InputError as error:
                    where = f"iteration {iteration}, population {request.population}"
                    message = f"the oracle's reply at {where} is malformed: {error}"
                    raise OracleError(message) from None
                self._note_reply(request.population, reply, record)
            record.row.update(self._kind.captures(frozen, replies))
        return replies

    def _note_reply(self, population: int, reply: Reply, record: Record) -> None:
        self._memories[population] = dict(reply.memory)
        if reply.budget is not None:
            self._levels[population] = max(self._levels[population], 1)
            record.row.setdefault("budgets", []).append(reply.budget)
        before = int(self._steps[population])
        record.curves[population] = [(before + step, values) for step, values in reply.curves]
        record.hyperparameters[population] = reply.hyperparameters
        record.reply_steps += reply.env_steps
        self._steps[population] += reply.env_steps
        record.row["env_steps"] = int(self._steps.sum())

    def adapt_budget(self, population: int, weight: float) -> None:
        """Take the weight that the meta-solver gave to the population's newest strategies."""
        self._weights[population] = weight
        if self._levels[population] and weight < self._kind.useful_weight:
            self._levels[population] += 1

    def take_over(self, state: State) -> None:
        """Begin with another run's networks. Less is left to gain, so take half its budget."""
        self._load_memories(
            {k: a for k, a in state.items() if re.match(rf"oracle/\d+/{NETWORK}", k)}
        )
        self._levels = (state.get("budget", self._levels) + 1) // 2

    def _load_memories(self, state: State) -> None:
        self._memories = [entries_under(f"oracle/{i}", state) for i in range(len(self._steps))]

    def state_dict(self) -> State:
        """Return the counts, the weights and the memories."""
        arrays = {"env_steps": self._steps, "budget": self._levels, "last_weights": self._weights}
        state = {name: array.copy() for name, array in arrays.items()}
        for i, memory in enumerate(self._memories):
            state |= {f"oracle/{i}/{key}": array for key, array in memory.items()}
        return state

    def load_state_dict(self, state: State) -> None:
        """Carry on from what `state_dict` returned."""
        self._steps = state["env_steps"].copy()
        self._levels = state["budget"].copy()
        self._weights = state["last_weights"].copy()
        self._load_memories(state)
