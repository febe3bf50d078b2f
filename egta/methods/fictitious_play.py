"""Fictitious play on the full game (Perrin et al., 2020)."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from egta.empirical.strategy import expand
from egta.history import Row
from egta.methods.base import Method, Scores
from egta.methods.egta_loop import EGTA
from egta.methods.oracle_runner import OracleRunner
from egta.record import Added, State
from egta.scoring.exact import Evaluation
from egta.simulators import Simulator
from egta.solvers.base import Problem, Solver
from mfg_envs import MeanField
from mfg_envs.games.kinds import AnyGame, rules_of
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.tabular.forward import induce, mean_field_of, policy_behind
from mfg_envs.tabular.rules import CheckedGame
from oracles import Responder


class FictitiousPlay(Method[CheckedGame]):
    """mu_k = (k mu_{k-1} + the occupancy of the best response to mu_{k-1}) / (k + 1)."""

    runner: OracleRunner

    def __init__(self, rules: CheckedGame, oracle: Responder | str | None, seed: int) -> None:
        super().__init__(rules)
        self.runner = OracleRunner(rules, oracle, seed, adapts_budget=False)

    def _iterate(self) -> Scores:
        if not self.history:
            self._average = induce(self.rules, self.rules.uniform_policy())
        while True:
            frozen = Evaluation(self.rules, self._average)
            yield frozen
            replies = self.runner.respond(frozen, self.record)
            latest = np.array([expand(response, self.rules.n_actions) for (response,) in replies])
            self._add_to_average(frozen, latest, share=1 / (len(self.history) + 1))

    def _add_to_average(self, frozen: Evaluation, latest: Floats, share: float) -> None:
        """Let this `share` of the players take up the `latest` policy, (N, T, X, A)."""
        states = (1 - share) * self._average.states
        occupancy = (1 - share) * self._average.occupancy
        for i, response in enumerate(latest):
            new = frozen.frozen.follow(response, i, share)
            states[i] += new[0]
            occupancy[i] += new[1]
        self._average = mean_field_of(
            self.rules, states, occupancy, partial(self._mean_policy, latest, share)
        )

    def _mean_policy(self, latest: Floats, share: float) -> Floats:
        return (1 - share) * policy_behind(self._average, self.rules.allowed) + share * latest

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
    game: AnyGame,
    oracle: Responder | str | None,
    seed: int,
    simulator: Simulator | str | None = None,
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
