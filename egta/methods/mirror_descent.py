"""Online mirror descent on the full game (Perolat et al., 2021)."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from egta.history import Row
from egta.methods.base import Method, Scores
from egta.record import Added, State
from egta.scoring.exact import Evaluation
from mfg_envs import Game
from mfg_envs.games.kinds import tabular_rules
from mfg_envs.inputs.checks import Floats, Positive, validated
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.rules import CheckedGame
from oracles.exact import action_values


class MirrorDescent(Method[CheckedGame]):
    """pi_k = softmax(learning_rate * the sum of the Q-values of pi_0 .. pi_{k-1})."""

    @validated
    def __init__(self, game: Game, learning_rate: Positive) -> None:
        super().__init__(tabular_rules(game, "mirror descent", "use solve or fictitious_play"))
        self._learning_rate = learning_rate

    def _set_sums(self, sums: Floats) -> None:
        """`sums` is (N, T, A, X)."""
        if self.rules.allowed is not None:
            sums = np.where(self.rules.allowed.swapaxes(2, 3), sums, -np.inf)
        self._sums = sums - sums.max(axis=2, keepdims=True)
        with np.errstate(over="ignore"):
            unnormalised = np.exp(self._learning_rate * self._sums)
        self._policy: Floats = (unnormalised / unnormalised.sum(axis=2, keepdims=True)).swapaxes(
            2, 3
        )

    def _iterate(self) -> Scores:
        if not self.history:
            populations, horizon, states, actions = self.rules.policy_shape
            self._set_sums(np.zeros((populations, horizon, actions, states)))
        while True:
            scored = Evaluation(self.rules, induce(self.rules, self._policy))
            yield scored
            q = [action_values(scored.frozen, i, policy) for i, policy in enumerate(self._policy)]
            self._set_sums(self._sums + [values.swapaxes(1, 2) for values in q])

    def deferred_policy(self, row: Row) -> Callable[[], Floats]:
        return partial(np.ascontiguousarray, self._policy)

    def state_dict(self) -> State:
        return {"sums": self._sums}

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._set_sums(state["sums"])
