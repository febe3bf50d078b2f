"""Putting requests to an oracle, and keeping what carries over from one to the next."""

import copy
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from egta import seeds
from egta.defaults import DEFAULTS
from egta.methods import components
from egta.methods.record import Record, State
from mfg_envs.games.kinds import AnyCheckedGame
from mfg_envs.inputs.checks import InputError, brief, whole
from mfg_envs.workers.pool import current_pool
from oracles import Oracle, OracleError, Reply, Request, Responder, make_oracle
from oracles.protocol import NETWORK, AnyMeanField, answer_of, as_responder, serving
from oracles.replies import checked_reply

Extracted = TypeVar("Extracted")


def _answer(responder: Responder, request: Request, iteration: int) -> object:
    try:
        return answer_of(responder, request)
    except OracleError as error:
        where = f"iteration {iteration}, population {request.population}"
        raise OracleError(f"the oracle failed at {where}: {error}") from error


class OracleRunner:
    """An oracle, and each population's seeds, budget, last weight and count of env steps.

    Far from an equilibrium, a rough best response helps as much as a good one. So if it
    `adapts_budget`, a request's effort starts small. It grows whenever the meta-solver gives the
    new strategies little weight.
    """

    def __init__(
        self, rules: AnyCheckedGame, oracle: Oracle | str | None, seed: int, adapts_budget: bool
    ) -> None:
        self._game = rules.game
        self._defaults = DEFAULTS[rules.kind]
        oracle = self._defaults.oracle if oracle is None else oracle
        self.oracle = make_oracle(oracle) if isinstance(oracle, str) else oracle
        if isinstance(self.oracle, type):
            raise InputError(
                f"oracle must be an object, not a class: write {self.oracle.__name__}()"
            )
        if not isinstance(self.oracle, Oracle):
            raise InputError(
                "oracle must be a name, an oracles.Responder or an object with best_response, "
                f"not {brief(oracle)}"
            )
        components.reset(self.oracle)
        self._responder = as_responder(self.oracle)
        self.seed = whole(seed, "seed", 0, seeds.MAX_SEED)
        self._effort = len(getattr(rules, "tree", [0])) if adapts_budget else 0  # at level 1
        self._levels = np.zeros(rules.n_populations, dtype=np.int64)  # 0 until a budget is used
        self._weights = np.full(rules.n_populations, np.nan)
        self._steps = np.zeros(rules.n_populations, dtype=np.int64)

    @property
    def env_steps(self) -> int:
        """The env steps of all populations so far."""
        return int(self._steps.sum())

    def request(
        self,
        population: int,
        iteration: int,
        mean_field: AnyMeanField | None = None,
        frozen: object = None,
        wants_preferences: bool = False,
    ) -> Request:
        """Return the request for one population's best response."""
        weight = float(self._weights[population])
        return Request(
            self._game,
            mean_field,
            population,
            seeds.derive(self.seed, iteration, population),
            memory=self._responder.memories.get(population, {}),
            last_weight=None if math.isnan(weight) else weight,
            effort=self._effort * max(int(self._levels[population]), 1) or None,
            least_steps=self._defaults.least_steps,
            wants_preferences=wants_preferences,
            frozen=frozen,
        )

    def hyperparameters_at(self, steps: int | None) -> dict[str, Any] | None:
        """Return what the oracle says that it trains with: in `steps`, or in its next budget."""
        if not hasattr(self.oracle, "hyperparameters_for"):
            return None
        request = self.request(0, 0)
        with serving(request if steps is None else replace(request, effort=1, least_steps=steps)):
            return self.oracle.hyperparameters_for(self._game)

    @property
    def can_use_workers(self) -> bool:
        """Whether several best responses could be found at once."""
        return len(self._steps) > 1 and self._responder.can_run_in_worker

    def ask(
        self,
        requests: Sequence[Request],
        record: Record,
        check: Callable[[Request, Reply], Extracted],
    ) -> list[Extracted]:
        """Return what `check` makes of each reply. It raises `InputError` at a malformed one."""
        iteration = record.row["iteration"]
        pool = current_pool()
        if pool.size > 1 and self.can_use_workers:
            light = [replace(request, frozen=None) for request in requests]
            calls = [partial(_answer, self._responder, request, iteration) for request in light]
            answers: Iterable[object] = pool.map(calls, [request.effort or 1 for request in light])
        else:
            answers = (_answer(self._responder, request, iteration) for request in requests)
        pairs = zip(requests, answers, strict=True)
        return [self._take(*pair, record, check) for pair in pairs]

    def _take(
        self,
        request: Request,
        answer: object,
        record: Record,
        check: Callable[[Request, Reply], Extracted],
    ) -> Extracted:
        """Check one answer, and record what it cost."""
        population = request.population
        try:
            reply = checked_reply(answer)
            checked = check(request, reply)
        except InputError as error:
            where = f"iteration {record.row['iteration']}, population {population}"
            raise OracleError(f"the oracle's reply at {where} is malformed: {error}") from None
        self._responder.memories[population] = reply.memory
        if reply.budget is not None:
            self._levels[population] = max(self._levels[population], 1)
            record.row.setdefault("budgets", []).append(reply.budget)
        before = int(self._steps[population])
        record.curves[population] = [(before + step, values) for step, values in reply.curves]
        record.hyperparameters[population] = reply.hyperparameters
        self._steps[population] += reply.env_steps
        record.row["env_steps"] = self.env_steps
        return checked

    def note_weight(self, population: int, weight: float) -> None:
        """Take the weight that the meta-solver gave to the population's newest strategies."""
        self._weights[population] = weight
        if self._levels[population] and weight < self._defaults.useful_weight:
            self._levels[population] += 1

    def transferable(self) -> State:
        """Return the part of `state_dict` that another run can `take_over`."""
        is_readable = isinstance(self.oracle, Responder)
        return self.state_dict() if is_readable else {"budget": self._levels.copy()}

    def take_over(self, state: State) -> None:
        """Begin with another run's networks. Less is left to gain, so take half its budget."""
        if isinstance(self.oracle, Responder):
            entries = components.entries_under("oracle", state).items()
            self.oracle.load_state_dict(
                {k: a for k, a in entries if re.match(rf"\d+/{NETWORK}", k)}
            )
        self._levels = (state.get("budget", self._levels) + 1) // 2

    def state_dict(self) -> State:
        """Return the counts, the weights and the oracle's memory."""
        arrays = {"env_steps": self._steps, "budget": self._levels, "last_weights": self._weights}
        return copy.deepcopy(arrays) | components.save(self.oracle, "oracle")

    def load_state_dict(self, state: State) -> None:
        """Carry on from what `state_dict` returned. Older formats lack some entries."""
        self._steps = state["env_steps"].copy()
        self._levels = state.get("budget", self._levels).copy()
        self._weights = state.get("last_weights", self._weights).copy()
        components.load(self.oracle, "oracle", state)
