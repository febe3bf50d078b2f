"""Fictitious play on the full game (Perrin et al., 2020)."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from egta.empirical.simulators import Simulator
from egta.empirical.strategy import expand
from egta.history import Limits, Row
from egta.methods.base import Method
from egta.methods.egta_loop import EGTA
from egta.methods.oracle_runner import OracleRunner
from egta.methods.record import Added, Record, State
from egta.methods.tabular_backend import respond
from egta.scoring.exact import Evaluation
from egta.solvers.base import Problem, Solver
from mfg_envs import MeanField
from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.tabular.forward import induce, mean_field_of, policy_behind
from mfg_envs.tabular.rules import CheckedGame
from oracles import Oracle


class FictitiousPlay(Method[CheckedGame]):
    """mu_k = (k mu_{k-1} + the occupancy of the best response to mu_{k-1}) / (k + 1)."""

    evaluation: Evaluation
    runner: OracleRunner

    def __init__(self, rules: CheckedGame, oracle: Oracle | str | None, seed: int) -> None:
        super().__init__(rules)
        self.runner = OracleRunner(rules, oracle, seed, adapts_budget=False)

    def _begin(self, record: Record) -> None:
        self._average = induce(self.rules, self.rules.uniform_policy())

    def _advance(self, record: Record) -> None:
        rules = self.rules
        share = 1 / (record.row["iteration"] + 1)
        responses = respond(self.runner, self.evaluation, record)
        states = (1 - share) * self._average.states
        occupancy = (1 - share) * self._average.occupancy
        latest = np.array([expand(response, rules.n_actions) for (response,) in responses])
        for i, response in enumerate(latest):
            new = self.evaluation.frozen.follow(response, i, share)
            states[i] += new[0]
            occupancy[i] += new[1]
        self._average = mean_field_of(
            rules, states, occupancy, partial(self._mean_policy, latest, share)
        )

    def _mean_policy(self, latest: Floats, share: float) -> Floats:
        return (1 - share) * policy_behind(self._average, self.rules.allowed) + share * latest

    def _score(self, record: Record, limits: Limits | None) -> Evaluation:
        return Evaluation(self.rules, self._average)

    def deferred_policy(self, row: Row) -> Callable[[], Floats]:
        return partial(policy_behind, self._average, self.rules.allowed)

    def state_dict(self) -> State:
        # Saved as it lies in memory, action axis first, so that later sums round the same way.
        occupancy = np.ascontiguousarray(self._average.occupancy.swapaxes(2, 3))
        return {
            "states": self._average.states,
            "occupancy": occupancy,
            **({"policy": self._average.policy} if hasattr(self._average, "policy") else {}),
            **self.runner.state_dict(),
        }

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._average = MeanField(state["states"], state["occupancy"].swapaxes(2, 3))
        if "policy" in state:  # a stationary mean field keeps it
            self._average = induce(self.rules, state["policy"])
        self.runner.load_state_dict(state)


class _EqualWeights(Solver):
    def solve(self, problem: Problem) -> Floats:
        return problem.empirical.simplices.uniform()


class _ParticleFictitiousPlay(EGTA):
    """Where policies are no tables, averaging them is the EGTA loop with equal weights."""

    adapts_budget = False  # equal weights do not say which strategies help


def make_fictitious_play(
    game: AnyGame, oracle: Oracle | str | None, seed: int, simulator: Simulator | str | None = None
) -> Method:
    """Return fictitious play for any kind of game."""
    rules = rules_of(game)
    if not isinstance(rules, CheckedGame):
        return _ParticleFictitiousPlay(game, oracle, _EqualWeights(), simulator, seed, "paper")
    if simulator is not None:
        raise InputError(
            "fictitious play on a tabular game makes no queries, and takes no simulator"
        )
    return FictitiousPlay(rules, oracle, seed)
