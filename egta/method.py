"""What the EGTA loop and the baselines share: the oracle's requests, and the driver of a run."""

import math
import re
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic

import numpy as np

from egta.empirical.base import AnyStrategy
from egta.history import (
    RECENT_ITERATIONS,
    Added,
    Limits,
    Record,
    Row,
    Scored,
    State,
    Stream,
    derive_seed,
    is_finished,
    is_worse,
)
from egta.kinds import kind_for
from egta.kinds.base import AnyPolicy, Checked, Profile, Replies, Start
from egta.kinds.experience import COLD_REPLAYING_STEPS, WARM_REPLAYING_STEPS, Experience
from egta.result import Outcomes, Result, RunData, constant
from mfg_envs.declared import declared
from mfg_envs.env_games.steps import StepBatch, Steps, logging_steps
from mfg_envs.kinds import AnyCheckedGame, run_checks
from mfg_envs.parallel import Pool, counting_steps, current_pool, one_blas_thread
from mfg_envs.validation import Floats, InputError, RunSeed, require_room, validate
from oracles import OracleError, Reply, Request, Responder, make_oracle
from oracles.base import NETWORK, checked_oracle, checked_reply, entries_under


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
        self, game: AnyCheckedGame, oracle: Responder | str | None, seed: int, adapts_budget: bool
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
            stored_steps=self._stored_steps(population),
        )

    def _least_steps(self, population: int, iteration: int) -> int:
        if not (self.experience and self.experience.models and self.oracle.replays_stored_steps):
            return self._kind.least_steps
        is_warm = iteration and entries_under(NETWORK, self._memories[population])
        return WARM_REPLAYING_STEPS if is_warm else COLD_REPLAYING_STEPS

    def _stored_steps(self, population: int) -> list[StepBatch]:
        if self.experience and self.oracle.learns_from_stored_steps:
            return list(self.experience.stores[population].batches)
        return []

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
        """Return the counts, the weights and the memories."""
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


Scores = Generator[Scored, None, None]
Callback = Callable[[Result], object]


class Method(ABC, Generic[Checked]):
    """An algorithm that improves a solution. Its constructor's arguments are the settings it uses.

    Attributes:
        history: A row for each iteration done.
        record: What the iteration in progress reports.
        scored: The mean field and the regret of the last iteration.
        result: Its `Result`, which stays as it is when the run goes on.
        best: The `Result` of least exact regret if it `keeps_best`, and otherwise the last.
        runner: Its `OracleRunner`, if it has an oracle.
        start: The solution to begin with, for a method that can.
        reference: If set, states (N, T+1, X) whose distance from the mean field is recorded.
    """

    record: Record
    scored: Scored
    result: Result
    best: Result
    keeps_best = False
    runner: OracleRunner | None = None
    start: Start | None = None
    reference: Floats | None = None
    _players = 0  # of a sampled utility

    def __init__(self, game: Checked) -> None:
        self.game = game
        self.kind = kind_for(game.definition)
        self.history: list[Row] = []
        self._choices: dict[str, Any] = {}
        self.simulator_steps = 0
        self._earlier_outcomes: deque[Callable[[], Outcomes]] = deque(maxlen=RECENT_ITERATIONS - 1)

    @abstractmethod
    def _iterate(self) -> Scores:
        """The algorithm: yield the score of the present solution, improve it, and so on."""

    @abstractmethod
    def deferred_policy(self, row: Row) -> Callable[[], AnyPolicy]:
        """Return a function that gives this iteration's policy, however far the loop goes on."""

    @abstractmethod
    def state_dict(self) -> State:
        """What resuming needs, beside the history and each record's `added`."""

    @abstractmethod
    def _load(self, state: State, added: Iterable[Added]) -> None:
        """The inverse of `state_dict`."""

    def _judged(self) -> Scored | None:
        """Score the present solution as a run's last row is, unless that would change nothing."""
        return None

    def _profile_fields(self) -> dict[str, Any]:
        """What the solution's `Profile` holds beside the policy and the mean field."""
        return {}

    @property
    def strategies(self) -> list[list[AnyStrategy]]:
        """Each population's strategy set, if the method keeps one."""
        return [[] for _ in range(self.game.n_populations)]

    def transferable(self) -> State:
        """The part of `state_dict` that another run may start from."""
        return {}

    def can_use_workers(self) -> bool:
        """Whether an iteration has work that several processes could share."""
        return self.runner is not None and self.runner.can_use_workers

    def label_with(self, **settings: Any) -> None:
        """Let the method and the components among `settings` label the results."""
        keys = ("method", "oracle", "solver", "loop")
        self._choices = {key: settings[key] for key in keys if key in settings}

    def check(self, thorough: bool) -> None:
        """Check the game. The simulator steps that this takes count in the first row."""
        with counting_steps() as count:
            run_checks(self.game, thorough, self._players)
        self.simulator_steps = count.steps

    def unused_settings(self) -> list[str]:
        """The options, as dotted keys, that have no effect on this run."""
        return []

    def _require_room(self, iterations: int, what: str) -> float:
        return require_room(self.game.entries(0), what, more_bytes=1000 * iterations)

    def require_room(self, limits: Limits) -> float:
        """Refuse a run that cannot fit in memory, and else return a coarse estimate in bytes."""
        # Beside a tolerance, a huge iteration count only means "until it is reached".
        expected = limits.iterations if limits.tolerance is None else min(limits.iterations, 300)
        return self._require_room(expected, f"a run of {expected:,} iterations on this game")

    @cached_property
    def _scores(self) -> Scores:
        return self._iterate()

    def restore(self, saved: Result, state: State, added: Iterable[Added]) -> None:
        """Carry on from the `saved` result and its checkpoint, and score that iteration again."""
        self.history = saved.history
        stored = int(state["simulator_steps"])
        self.simulator_steps = self.history[-1].get("simulator_steps", stored)  # with a late judge
        self._earlier_outcomes.extend(saved._run_data.earlier_outcomes)
        self._load(state, added)
        self.record = Record({"iteration": len(self.history) - 1})
        self.scored = next(self._scores)
        self.result = self.best = Result(self.history, self._run_data(self.history[-1], None))

    def _run_data(self, row: Row, tolerance: float | None) -> RunData:
        game = self.game
        kind = self.kind
        policy = self.deferred_policy(row)
        mean_field = self.scored.mean_field
        fields = self._profile_fields()

        def profile() -> Profile:
            return kind.profile.of(game, policy(), mean_field, **fields)

        # A simulator's profile takes steps, so it is made now, while they are counted.
        load_profile = profile if kind.has_exact_regret else constant(profile())
        return replace(
            RunData.in_memory(game.definition, load_profile, **self._choices),
            load_strategies=constant([list(strategies) for strategies in self.strategies]),
            load_memory=constant(self.transferable()),
            earlier_outcomes=list(self._earlier_outcomes),
            tolerance=tolerance,
        )

    def step(self, limits: Limits) -> Record:
        """Do the next iteration of a run with these `limits`."""
        start = time.perf_counter()
        iteration = len(self.history)
        row: Row = {"iteration": iteration, "regret": 0.0, "utility_queries": 0, "env_steps": 0}
        self.record = Record(row, limits)
        with counting_steps() as count, self.record.timing("evaluation"):
            self.scored = next(self._scores)
            if iteration:
                self._earlier_outcomes.append(self.result._run_data.deferred_outcomes())
            run_data = self._run_data(row, limits.tolerance)
        row.update(self.scored.figures())
        if self.reference is not None:
            gaps = np.abs(self.scored.mean_field.states - self.reference).sum(axis=-1) / 2
            row["reference_distance"] = float(gaps.mean())
        self.simulator_steps += count.steps
        row["simulator_steps"] = self.simulator_steps
        earlier_seconds = self.history[-1]["seconds"] if iteration else 0.0
        row["seconds"] = earlier_seconds + time.perf_counter() - start
        self.history.append(row)
        self.result = Result(self.history, run_data)
        if not (self.keeps_best and iteration and is_worse(row, self.best._row)):
            self.best = self.result
        return self.record

    def _judge_last_row(self) -> bool:
        """Replace the last row, now that the run ends there. Return whether there was need to."""
        start = time.perf_counter()
        row = self.history[-1].copy()
        self.record = replace(self.record, row=row, phases={}, curves={})
        with counting_steps() as count:
            scored = self._judged()
        if scored is None:
            return False
        row["regret_before_judge"] = row["regret"]
        row.update(scored.figures())
        self.simulator_steps += count.steps
        row["simulator_steps"] = self.simulator_steps
        row["seconds"] += time.perf_counter() - start
        self.history = [*self.history[:-1], row]  # a new list, since earlier results share the old
        self.result = self.best = Result(self.history, self.result._run_data)
        return True

    def final_result(self) -> Result:
        """Return the solution that the run gives if it ends now, with the whole history."""
        return Result(self.history, self.best._run_data, self.best.iteration)

    def run(
        self,
        limits: Limits,
        pool: Pool,
        on_record: Callable[[Record], object],
        callback: Callback | None = None,
    ) -> Iterator[Result]:
        """The driver of `iterate`, `solve` and `train`: yield each iteration's result.

        Args:
            pool: The workers that share out each iteration.
            on_record: Is called before each result is yielded, to show or save its iteration. It
                is called again if a row is judged after `callback` has stopped the run.
        """
        try:
            while not is_finished(self.history, *limits):
                with one_blas_thread(), pool.in_use():
                    on_record(self.step(limits))
                answer = None if callback is None else callback(self.result)
                if isinstance(answer, bool | np.bool_) and not answer:  # False stops, None does not
                    with one_blas_thread(), pool.in_use():
                        if self._judge_last_row():
                            on_record(self.record)
                    return
                yield self.result
        except OracleError as error:
            error.result = self.final_result()._loaded() if self.history else None
            raise
        finally:
            self._scores.close()  # which refers back to the method, and would keep it in memory
