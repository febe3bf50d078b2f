"""Asking an oracle for a best response, and checking what comes back."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from egta import seeds
from egta.methods import components
from egta.methods.base import Record, State
from egta.methods.budget import Budget, budget_range
from mfg_envs.games.kinds import AnyCheckedGame
from mfg_envs.inputs.checks import InputError, brief, whole
from oracles import Oracle, OracleError, Reply, make_oracle

Checked = TypeVar("Checked")


class OracleRunner:
    """An oracle, its seeds, and its count of env steps for each population.

    Attributes:
        budget: the steps of each best response, if the oracle leaves them to the run, and the
            method has given `first_steps`.
    """

    def __init__(
        self,
        rules: AnyCheckedGame,
        oracle: Oracle | str,
        seed: int,
        first_steps: Callable[[Any, int], int] | None = None,
    ) -> None:
        self._game = rules.game
        self.oracle: Any = make_oracle(oracle) if isinstance(oracle, str) else oracle
        if isinstance(self.oracle, type) or not isinstance(self.oracle, Oracle):
            raise InputError(
                f"oracle must be a name or an object with best_response, not {brief(oracle)}"
            )
        self.seed = whole(seed, "seed", 0, seeds.MAX_SEED)
        self._steps = np.zeros(rules.n_populations, dtype=np.int64)
        components.reset(self.oracle)
        self.budget: Budget | None = None
        if first_steps and (limits := budget_range(self.oracle, self._game)):
            least, most = limits
            first = max(min(first_steps(rules, least), most), least)
            self.budget = Budget(first, max(most, least), rules.n_populations)

    @property
    def env_steps(self) -> int:
        """Those of all populations so far."""
        return int(self._steps.sum())

    def hyperparameters_at(self, steps: int) -> dict[str, Any] | None:
        """What the oracle trains with in `steps`, if it has a choice of budget and can say."""
        if not (
            hasattr(self.oracle, "hyperparameters_for") and budget_range(self.oracle, self._game)
        ):
            return None
        with self.oracle.spending(steps):
            return {**(self.oracle.hyperparameters_for(self._game) or {}), "steps": steps}

    def _spending(self, population: int, record: Record) -> AbstractContextManager[None]:
        """Set the oracle's budget, if it adapts, and add that to the row."""
        if self.budget is None:
            return nullcontext()
        steps = self.budget.steps(population)
        record.row.setdefault("budgets", []).append(steps)
        return self.oracle.spending(steps)

    def ask(
        self, mean_field: Any, population: int, record: Record, check: Callable[[Any], Checked]
    ) -> Checked:
        """What `check` makes of the oracle's `Reply`. It raises `InputError` at a malformed one."""
        iteration = record.row["iteration"]
        where = f"iteration {iteration}, population {population}"
        seed = seeds.derive(self.seed, iteration, population)
        try:
            with self._spending(population, record):
                reply = self.oracle.best_response(
                    self._game, mean_field, population=population, seed=seed
                )
        except OracleError as error:
            raise OracleError(f"the oracle failed at {where}: {error}") from error
        try:
            if not hasattr(reply, "policy"):
                raise InputError(f"expected an oracles.Reply, not {type(reply).__name__}")
            checked = check(reply)
            steps = whole(getattr(reply, "env_steps", 0), "env_steps", 0)
        except InputError as error:
            raise OracleError(f"the oracle's reply at {where} is malformed: {error}") from None
        before = int(self._steps[population])
        curves = reply.curves if isinstance(reply, Reply) else []
        record.curves[population] = [(before + step, values) for step, values in curves]
        record.hyperparameters[population] = getattr(reply, "hyperparameters", {})
        self._steps[population] += steps
        record.row["env_steps"] = self.env_steps
        return checked

    def note_weight(self, population: int, weight: float, useful_weight: float) -> None:
        """Pass on the weight that the meta-solver gave to the population's newest strategies."""
        if self.budget:
            self.budget.update(population, weight >= useful_weight)
        if hasattr(self.oracle, "note_weight"):
            self.oracle.note_weight(population, weight)

    def transferable(self) -> State:
        """What another run can `take_over`."""
        return self.state_dict() if hasattr(self.oracle, "take_networks") else {}

    def take_over(self, memory: State) -> None:
        """Begin with the networks and the budget of another run's `state_dict`, where they fit."""
        if hasattr(self.oracle, "take_networks"):
            self.oracle.take_networks(components.own_part("oracle", memory))
        if self.budget and "budget" in memory:
            self.budget.take_over(memory)

    def state_dict(self) -> State:
        """The step counts and the oracle's memory."""
        budget = self.budget.state_dict() if self.budget else {}
        return {"env_steps": self._steps.copy(), **budget, **components.save(self.oracle, "oracle")}

    def load_state_dict(self, state: State) -> None:
        """Carry on from what `state_dict` gave."""
        self._steps = state["env_steps"].copy()
        if self.budget:
            self.budget.load_state_dict(state)
        components.load(self.oracle, "oracle", state)
