"""Fictitious play on the full game (Perrin et al., 2020)."""

from collections.abc import Iterable

import numpy as np

from egta.empirical.simulators import Simulator
from egta.empirical.strategy import expand
from egta.evaluation import Evaluation
from egta.methods.base import Added, Method, Record, Row, State
from egta.methods.egta_loop import EGTA, kind_defaults
from egta.methods.oracle_runner import OracleRunner
from egta.methods.tabular_backend import respond
from egta.solvers.base import Problem, Solver
from mfg_envs import Game, MeanField, ParticleGame
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.tabular.forward import follow, induce, policy_of
from mfg_envs.tabular.rules import Rules
from oracles import Oracle


class FictitiousPlay(Method):
    """mu_k = (k mu_{k-1} + the occupancy of the best response to mu_{k-1}) / (k + 1)."""

    evaluation: Evaluation

    def __init__(self, game: Game, oracle: Oracle | str, seed: int) -> None:
        super().__init__(Rules(game))
        self._runner = OracleRunner(self.rules, oracle, seed)

    def _begin(self, record: Record) -> None:
        self._average = induce(self.rules, self.rules.uniform_policy())

    def _advance(self, record: Record) -> None:
        rules, share = self.rules, 1 / (record.row["iteration"] + 1)
        replies = respond(self._runner, self.evaluation, record)
        states = (1 - share) * self._average.states
        occupancy = (1 - share) * self._average.occupancy
        for i, (reply,) in enumerate(replies):
            kernels = self.evaluation.frozen.kernels[i]
            new = follow(share * rules.initial[i], kernels, expand(reply, rules.n_actions))
            states[i] += new[0]
            occupancy[i] += new[1]
        self._average = MeanField(states, occupancy)
        if rules.fixed_kernels is None:  # the new crowd moves differently from the frozen one
            self._average = induce(rules, policy_of(occupancy, rules.allowed))

    def _evaluate(self, row: Row) -> Evaluation:
        return Evaluation(self.rules, self._average)

    def policy(self) -> Floats:
        return policy_of(self._average.occupancy, self.rules.allowed)

    def state_dict(self) -> State:
        # Saved as it lies in memory, action axis first, so that later sums round the same way.
        occupancy = np.ascontiguousarray(self._average.occupancy.swapaxes(2, 3))
        return {
            "states": self._average.states,
            "occupancy": occupancy,
            **self._runner.state_dict(),
        }

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._average = MeanField(state["states"], state["occupancy"].swapaxes(2, 3))
        self._runner.load_state_dict(state)


class _EqualWeights(Solver):
    def solve(self, problem: Problem) -> Floats:
        return problem.empirical.simplices.uniform()


def make_fictitious_play(
    game: AnyGame, oracle: Oracle | str | None, seed: int, simulator: Simulator | str | None = None
) -> Method:
    """In a particle game, the average of the replies is the EGTA loop with equal weights."""
    if isinstance(game, ParticleGame):
        return EGTA(game, oracle, _EqualWeights(), simulator, seed, "paper")
    if simulator is not None:
        raise InputError(
            "fictitious play on a tabular game makes no queries, and takes no simulator"
        )
    return FictitiousPlay(game, kind_defaults(False)["oracle"] if oracle is None else oracle, seed)
