"""An oracle within a run: its requests, and what its replies cost."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from egta.history import Record, State, Stream, derive_seed
from egta.kinds import kind_for
from egta.kinds.base import Replies
from egta.kinds.experience import COLD_REPLAYING_STEPS, WARM_REPLAYING_STEPS, Experience
from mfg_envs.declared import declared
from mfg_envs.env_games.steps import Steps, logging_steps
from mfg_envs.kinds import AnyCheckedGame
from mfg_envs.parallel import current_pool
from mfg_envs.validation import InputError, RunSeed, validate
from oracles import OracleError, Reply, Request, Responder, make_oracle
from oracles.base import NETWORK, checked_oracle, checked_reply, entries_under

AnyOracle = Responder | str | None  # an object, its name, or the default


def _respond(
    oracle: Responder, request: Request, iteration: int, is_logged: bool
) -> tuple[object, Steps | None]:
    """Return the oracle's answer, and if it `is_logged`, the steps that it took in an `EnvGame`."""
    try:
        if not is_logged:
            return oracle.respond(request), None
        with logging_steps(declared(request.game, "populations")[request.population]) as log:
            return oracle.respond(request), log.steps()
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
        self, game: AnyCheckedGame, oracle: AnyOracle, seed: int, adapts_budget: bool
    ) -> None:
        self._game = game.definition
        self._kind = kind_for(game.definition)
        oracle = self._kind.oracle_for(self._game) if oracle is None else oracle
        self.oracle = make_oracle(oracle) if isinstance(oracle, str) else checked_oracle(oracle)
        self.seed = validate(seed, RunSeed, "seed")
        self._effort = len(getattr(game, "tree", [0])) if adapts_budget else 0  # at level 1
        self._memories: list[State] = [{} for _ in range(game.n_populations)]
        self._levels = np.zeros(game.n_populations, dtype=np.int64)  # 0 until a budget is used
        self._weights = np.full(game.n_populations, np.nan)
        self._steps = np.zeros(game.n_populations, dtype=np.int64)
        self.experience: Experience | None = None  # which keeps an `EnvGame`'s steps

    @property
    def can_use_workers(self) -> bool:
        """Whether several best responses could be found at once."""
        needs_models = self.experience and self.oracle.is_model_based
        return len(self._steps) > 1 and self.oracle.can_run_in_worker and not needs_models

    def _request(self, population: int, iteration: int, frozen: Any, soft: bool) -> Request:
        weight = float(self._weights[population])
        experience = self.experience if self.oracle.learns_from_stored_steps else None
        return Request(
            self._game,
            frozen and frozen.mean_field,
            population,
            derive_seed(self.seed, iteration, population),
            memory=self._memories[population],
            last_weight=None if math.isnan(weight) else weight,
            effort=self._effort * max(int(self._levels[population]), 1) or None,
            least_steps=self._least_steps(population, iteration),
            wants_preferences=soft and self._kind.has_exact_regret,
            frozen=frozen,
            wants_self_play=soft and not self._kind.has_exact_regret,
            stored_steps=list(experience.stores[population].batches) if experience else [],
        )

    def _least_steps(self, population: int, iteration: int) -> int:
        if not (self.experience and self.experience.models and self.oracle.replays_stored_steps):
            return self._kind.least_steps
        is_warm = iteration and entries_under(NETWORK, self._memories[population])
        return WARM_REPLAYING_STEPS if is_warm else COLD_REPLAYING_STEPS

    def hyperparameters_at(self, steps: int | None) -> dict[str, Any] | None:
        """Return what the oracle says that it trains with: in `steps`, or in its next budget."""
        request = self._request(0, 0, None, soft=False)
        if steps is not None:
            request = replace(request, effort=1, least_steps=steps)
        return self.oracle.hyperparameters_of(request)

    def explore(self, record: Record) -> None:
        """Add to the run's stored steps, if it keeps any."""
        if self.experience:
            with record.timing("exploration"):
                seed = derive_seed(self.seed, record.row["iteration"], Stream.EXPLORATION)
                self._steps += self.experience.explore(seed) * self.experience.is_oracles

    def respond(self, frozen: Any, record: Record, soft: bool = False) -> Replies:
        """Train each population's best response to the `frozen` game, and record what it cost.

        Args:
            soft: Whether further strategies are wanted beside each best response.
        """
        iteration = record.row["iteration"]
        requests = [self._request(i, iteration, frozen, soft) for i in range(len(self._steps))]
        answers: Iterable[tuple[object, Steps | None]]
        is_logged = bool(self.experience)
        respond = partial(_respond, self.oracle, iteration=iteration, is_logged=is_logged)
        with record.timing("oracle"):
            if current_pool().size > 1 and self.can_use_workers:
                light = [replace(request, frozen=None) for request in requests]
                calls = [partial(respond, request) for request in light]
                answers = current_pool().map(calls, [request.effort or 1 for request in light])
            else:  # one at a time, so that each policy is copied before the next is trained
                answers = map(respond, requests)
            replies = []
            taken = []
            for request, (answer, steps) in zip(requests, answers, strict=True):
                taken.append(steps)
                try:
                    reply = checked_reply(answer)
                    replies.append(self._kind.strategies_of(frozen, request, reply))
                except InputError as error:
                    where = f"iteration {iteration}, population {request.population}"
                    message = f"the oracle's reply at {where} is malformed: {error}"
                    raise OracleError(message) from None
                self._note_reply(request.population, reply, record)
            record.row.update(self._kind.captures(frozen, replies))
        for population, steps in enumerate(taken):  # only now, so that workers change nothing
            if self.experience and steps is not None:
                self.experience.add(population, steps, "oracle")
        return replies

    def respond_for_all(self, record: Record) -> Reply:
        """Train the one network that all populations share, and record what it cost."""
        iteration = record.row["iteration"]
        request = self._request(0, iteration, None, soft=False)
        with record.timing("oracle"):
            reply = checked_reply(_respond(self.oracle, request, iteration, is_logged=False)[0])
        self._note_reply(0, reply, record)
        return reply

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
        networks = {k: a for k, a in state.items() if re.match(rf"oracle/\d+/{NETWORK}", k)}
        self._load_memories(networks)
        self._levels = (state.get("budget", self._levels) + 1) // 2

    def _load_memories(self, state: State) -> None:
        self._memories = [entries_under(f"oracle/{i}/", state) for i in range(len(self._steps))]

    def state_dict(self) -> State:
        arrays = {"env_steps": self._steps, "budget": self._levels, "last_weights": self._weights}
        state = {name: array.copy() for name, array in arrays.items()}
        for i, memory in enumerate(self._memories):
            state |= {f"oracle/{i}/{key}": array for key, array in memory.items()}
        return state

    def load_state_dict(self, state: State) -> None:
        self._steps = state["env_steps"].copy()
        self._levels = state["budget"].copy()
        self._weights = state["last_weights"].copy()
        self._load_memories(state)
