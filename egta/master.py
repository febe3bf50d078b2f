"""The method `master`: one network that is an equilibrium from any start (Perrin et al., 2022).

Each iteration is a round of self-play from new starts. Regret is exact, in closed loop: the network
is played forward from a start, and the deviation is a best response to the mean field that results.
"""

from collections.abc import Callable, Iterable
from itertools import chain, islice
from typing import Any, cast

import numpy as np

from egta.history import Added, Row, State
from egta.method import Method, Scores
from egta.regret import Evaluation
from egta.runner import OracleRunner
from mfg_envs.core.policy import Network
from mfg_envs.kinds import AnyGame, read_tabular_game
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.closed_loop import ClosedLoop, Initial, Starts
from mfg_envs.tabular.population import require_observable
from mfg_envs.validation import Floats, InputError
from oracles import Responder, make_oracle
from oracles.base import entries_under

_DRAWN_STARTS = 3  # of the held-out ones, whose crowds a report shows


class MasterPolicy(Method[CheckedGame]):
    """See `egta.master_policy`."""

    runner: OracleRunner

    def __init__(self, game: AnyGame, oracle: Responder | str, seed: int, initial: Initial) -> None:
        from oracles.deep.master import master_learner  # which loads torch

        instead = "it observes the share of players in every state"
        super().__init__(read_tabular_game(game, "a master policy", instead))
        require_observable(self.game, "a master policy")
        self._loop = ClosedLoop(self.game)
        self._starts = Starts(self.game, initial)
        oracle = make_oracle(oracle) if isinstance(oracle, str) else oracle
        learner = master_learner(oracle, self._loop, self._starts)
        self.runner = OracleRunner(self.game, learner, seed, adapts_budget=False)
        self._network = self._loop.uniform_network()

    def _iterate(self) -> Scores:
        while True:
            starts = np.array([self.game.initial, *self._starts.held_out])
            games = self._loop.play(self._network, starts)
            self._games = list(islice(games, 1 + _DRAWN_STARTS))  # the others are not kept
            scores = (Evaluation(one.game, one.mean_field) for one in chain(self._games, games))
            own = next(scores)
            regrets = [evaluation.score.regret for evaluation in scores]
            self.record.row["held_out_regret"] = float(np.mean(regrets))
            self.record.row["held_out_worst"] = max(regrets)
            self.record.row["held_out_regrets"] = regrets
            yield own
            self._network = cast(Network, self.runner.respond_for_all(self.record).policy)

    def deferred_policy(self, row: Row) -> Callable[[], Floats]:
        return self._games[0].policy.copy

    def _profile_fields(self) -> dict[str, Any]:
        policies = np.array([one.policy for one in self._games[1:]])
        states = np.array([one.mean_field.states for one in self._games[1:]])
        return {"network": self._network, "held_out_policy": policies, "held_out_states": states}

    def unused_settings(self) -> list[str]:
        return ["oracle.observation"]

    def transferable(self) -> State:
        return {"held_out": self._starts.held_out}

    def state_dict(self) -> State:
        network = {f"master/{name}": array for name, array in self._network.arrays().items()}
        return self.transferable() | network | self.runner.state_dict()

    def _load(self, state: State, added: Iterable[Added]) -> None:
        was, now = state["held_out"], self._starts.held_out
        if was.shape != now.shape or not np.allclose(was, now):
            raise InputError("initial draws other starts than it did when the run began")
        self._network = Network.from_arrays(entries_under("master/", state))
        self.runner.load_state_dict(state)
