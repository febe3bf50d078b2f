"""Asking an oracle for each population's best response, and checking what comes back."""

import numpy as np

from egta import seeds
from egta.empirical.strategy import Strategy, compact
from egta.evaluation import Appraisal
from egta.methods import components
from egta.methods.base import Record, State
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats, InputError, distributions, whole
from mfg_envs.tabular.frozen import require_allowed
from mfg_envs.tabular.rules import Rules
from oracles import Oracle, OracleError, Reply, make_oracle


class Responder:
    """An oracle, its seeds, and its count of env steps for each population."""

    def __init__(self, rules: Rules, oracle: Oracle | str, seed: int) -> None:
        self._rules = rules
        self.oracle = make_oracle(oracle) if isinstance(oracle, str) else oracle
        if isinstance(self.oracle, type) or not isinstance(self.oracle, Oracle):
            raise InputError(
                f"oracle must be a name or an object with best_response, not {oracle!r}"
            )
        self.seed = whole(seed, "seed", 0, seeds.MAX_SEED)
        self._steps = np.zeros(rules.n_populations, dtype=np.int64)
        components.reset(self.oracle)

    def respond(self, appraisal: Appraisal, record: Record) -> list[Strategy]:
        """One strategy a population against the crowd of `appraisal`, which then scores it."""
        strategies: list[Strategy] = []
        captures: list[float | None] = []
        with record.timing("oracle"):
            for i in range(self._rules.n_populations):
                if reuse := getattr(self.oracle, "reply_from_plan", None):
                    strategy: Strategy = reuse(appraisal.plans[i])
                    captures.append(1.0)
                else:
                    strategy = self._ask(appraisal.score.mean_field, i, record)
                    captures.append(appraisal.capture(strategy, i))
                strategies.append(compact(strategy, self._rules.n_actions))
        known = [capture for capture in captures if capture is not None]
        record.row.update(
            env_steps=int(self._steps.sum()),
            capture=sum(known) / len(known) if known else None,
            captures=captures,
        )
        return strategies

    def _ask(self, mean_field: MeanField, population: int, record: Record) -> Floats:
        iteration = record.row["iteration"]
        where = f"iteration {iteration}, population {population}"
        seed = seeds.derive(self.seed, iteration, population)
        try:
            reply = self.oracle.best_response(
                self._rules.game, mean_field, population=population, seed=seed
            )
        except OracleError as error:
            raise OracleError(f"the oracle failed at {where}: {error}") from error
        axes = dict(zip(("time", "state", "action"), self._rules.policy_shape[1:], strict=True))
        try:
            if not hasattr(reply, "policy"):
                raise InputError(f"expected an oracles.Reply, not {type(reply).__name__}")
            policy = distributions(reply.policy, "its policy", axes)
            require_allowed(policy, self._rules.mask(population), "its policy")
            steps = whole(getattr(reply, "env_steps", 0), "env_steps", 0)
        except InputError as error:
            raise OracleError(f"the oracle's reply at {where} is malformed: {error}") from None
        before = int(self._steps[population])
        curves = reply.curves if isinstance(reply, Reply) else []
        record.curves[population] = [(before + step, values) for step, values in curves]
        self._steps[population] += steps
        return policy

    def state_dict(self) -> State:
        """The step counts and the oracle's memory."""
        return {"env_steps": self._steps, **components.save(self.oracle, "oracle")}

    def load_state_dict(self, state: State) -> None:
        """Carry on from what `state_dict` gave."""
        self._steps = state["env_steps"].copy()
        components.load(self.oracle, "oracle", state)
