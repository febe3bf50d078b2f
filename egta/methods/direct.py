"""The direct solver as a method, whose run has one row: the solution."""

from collections.abc import Callable, Iterable
from functools import partial

from egta.history import Row
from egta.methods.base import Method, Scores
from egta.record import Added, State
from egta.reference.direct import Found, direct_rules, find_equilibrium, find_optimum
from egta.scoring.exact import Evaluation
from mfg_envs import Game
from mfg_envs.inputs.checks import Floats, InputError, positive
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.rules import CheckedGame


class DirectMethod(Method[CheckedGame]):
    """`find` takes the policy to start from, if there is one."""

    def __init__(self, rules: CheckedGame, find: partial[Found]) -> None:
        super().__init__(rules)
        if find.keywords["tolerance"] is not None:
            positive(find.keywords["tolerance"], "tolerance")
        self._find = find

    def _iterate(self) -> Scores:
        if not self.history:
            found = self._find(self.rules, self.start and self.start.policy(self.rules.n_actions))
            if found.failure:
                raise InputError(found.failure)
            self._policy = found.policy
            self.tolls = found.tolls
            self.record.row |= {"residual": found.residual, "status": "converged"}
        yield Evaluation(self.rules, induce(self.rules, self._policy))

    def deferred_policy(self, row: Row) -> Callable[[], Floats]:
        return self._policy.copy

    def state_dict(self) -> State:
        return {"policy": self._policy} | ({} if self.tolls is None else {"tolls": self.tolls})

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._policy = state["policy"]
        self.tolls = state.get("tolls")


def make_reference(game: Game, tolerance: float | None, temperature: float) -> DirectMethod:
    """The method `reference`: a Nash equilibrium, or a logit one."""
    find = partial(find_equilibrium, tolerance=tolerance, temperature=temperature)
    return DirectMethod(direct_rules(game), find)


def make_optimum(game: Game, tolerance: float | None, starts: int, seed: int) -> DirectMethod:
    """The method `optimum`: the social optimum."""
    find = partial(find_optimum, tolerance=tolerance, starts=starts, seed=seed)
    return DirectMethod(direct_rules(game, is_planner=True), find)
