"""The methods other than EGTA, and all methods by name.

Fictitious play follows Perrin et al. (2020), and online mirror descent Perolat et al. (2021). The
direct solver's run has one row: the solution.

Self-play and Munchausen mirror descent train one network for each population.
Each is the paper's loop with all weight on the newest strategy, so it is scored, stored and resumed
as any run is.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from egta.components import Simulator
from egta.empirical.base import expand
from egta.history import Added, Row, State
from egta.master import MasterPolicy
from egta.method import Method, Scores
from egta.psro import EGTA
from egta.reference.direct import Found, find_equilibrium, find_optimum, read_small_game
from egta.regret import Evaluation
from egta.runner import AnyOracle, OracleRunner
from egta.solvers.base import Problem, Solver
from mfg_envs import Game, MeanField, names
from mfg_envs.kinds import AnyGame, read_game, read_tabular_game
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import induce, mean_field_of, policy_behind
from mfg_envs.tabular.stationary import StationaryMeanField
from mfg_envs.validation import Floats, InputError, Positive, positive, validated
from oracles import Responder
from oracles.exact import action_values


class FictitiousPlay(Method[CheckedGame]):
    """mu_k = (k mu_{k-1} + the occupancy of the best response to mu_{k-1}) / (k + 1)."""

    runner: OracleRunner

    def __init__(self, game: CheckedGame, oracle: AnyOracle, seed: int) -> None:
        super().__init__(game)
        self.runner = OracleRunner(game, oracle, seed, adapts_budget=False)

    def _iterate(self) -> Scores:
        if not self.history:
            self._average = induce(self.game, self.game.uniform_policy())
        while True:
            frozen = Evaluation(self.game, self._average)
            yield frozen
            replies = self.runner.respond(frozen, self.record)
            latest = np.array([expand(response, self.game.n_actions) for (response,) in replies])
            self._add_to_average(frozen, latest, share=1 / (len(self.history) + 1))

    def _add_to_average(self, frozen: Evaluation, latest: Floats, share: float) -> None:
        """Let this `share` of the players take up the `latest` policy, (N, T, X, A)."""
        states = (1 - share) * self._average.states
        occupancy = (1 - share) * self._average.occupancy
        for i, response in enumerate(latest):
            new = frozen.frozen.follow(response, i, share)
            states[i] += new[0]
            occupancy[i] += new[1]
        elsewhere = partial(self._mean_policy, latest, share)
        self._average = mean_field_of(self.game, states, occupancy, elsewhere)

    def _mean_policy(self, latest: Floats, share: float) -> Floats:
        return (1 - share) * policy_behind(self._average, self.game.allowed) + share * latest

    def deferred_policy(self, row: Row) -> Callable[[], Floats]:
        return partial(policy_behind, self._average, self.game.allowed)

    def state_dict(self) -> State:
        # Saved as it lies in memory, action axis first, so that later sums round the same way.
        occupancy = np.ascontiguousarray(self._average.occupancy.swapaxes(2, 3))
        state = {"states": self._average.states, "occupancy": occupancy}
        if isinstance(self._average, StationaryMeanField):
            state["policy"] = self._average.policy
        return state | self.runner.state_dict()

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._average = MeanField(state["states"], state["occupancy"].swapaxes(2, 3))
        if "policy" in state:  # a stationary mean field keeps it
            self._average = induce(self.game, state["policy"])
        self.runner.load_state_dict(state)


class _EqualWeights(Solver):
    """Where policies are no tables, averaging them is the EGTA loop with equal weights."""

    _ranks_strategies = False

    def solve(self, problem: Problem) -> Floats:
        return problem.empirical.simplices.uniform()


def make_fictitious_play(
    game: AnyGame, oracle: AnyOracle, seed: int, simulator: Simulator | str | None = None
) -> Method:
    checked = read_game(game)
    if not isinstance(checked, CheckedGame):
        return EGTA(game, oracle, _EqualWeights(), simulator, seed, "paper")
    if simulator is not None:
        raise InputError(
            "fictitious play on a tabular game makes no queries, and takes no simulator"
        )
    return FictitiousPlay(checked, oracle, seed)


class MirrorDescent(Method[CheckedGame]):
    """pi_k = softmax(learning_rate * the sum of the Q-values of pi_0 .. pi_{k-1})."""

    @validated
    def __init__(self, game: Game, learning_rate: Positive) -> None:
        super().__init__(read_tabular_game(game, "mirror descent", "use solve or fictitious_play"))
        self._learning_rate = learning_rate

    def _set_sums(self, sums: Floats) -> None:
        """`sums` is (N, T, A, X)."""
        if self.game.allowed is not None:
            sums = np.where(self.game.allowed.swapaxes(2, 3), sums, -np.inf)
        self._sums = sums - sums.max(axis=2, keepdims=True)
        with np.errstate(over="ignore"):
            unnormalised = np.exp(self._learning_rate * self._sums)
        probabilities = unnormalised / unnormalised.sum(axis=2, keepdims=True)
        self._policy: Floats = probabilities.swapaxes(2, 3)

    def _iterate(self) -> Scores:
        if not self.history:
            populations, horizon, states, actions = self.game.policy_shape
            self._set_sums(np.zeros((populations, horizon, actions, states)))
        while True:
            scored = Evaluation(self.game, induce(self.game, self._policy))
            yield scored
            q = [action_values(scored.frozen, i, policy) for i, policy in enumerate(self._policy)]
            self._set_sums(self._sums + [values.swapaxes(1, 2) for values in q])

    def deferred_policy(self, row: Row) -> Callable[[], Floats]:
        return partial(np.ascontiguousarray, self._policy)

    def state_dict(self) -> State:
        return {"sums": self._sums}

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._set_sums(state["sums"])


class _NewestStrategy(Solver):
    _ranks_strategies = False

    def solve(self, problem: Problem) -> Floats:
        weights = problem.previous.copy()
        for part in problem.simplices:
            is_new = ~problem.old[part]
            if is_new.any():  # otherwise training has repeated an earlier policy
                weights[part] = is_new / np.count_nonzero(is_new)
        return weights


class _OneNetwork(EGTA):
    def __init__(
        self, game: AnyGame, learner: Responder, seed: int, simulator: Simulator | None
    ) -> None:
        super().__init__(game, learner, _NewestStrategy(), simulator, seed, "paper")
        self.empirical.reserves = 0  # an old network never regains weight

    def unused_settings(self) -> list[str]:
        return list(dict.fromkeys([*super().unused_settings(), "oracle.observation"]))


def make_self_play(
    game: AnyGame, oracle: Responder, seed: int, simulator: Simulator | None = None
) -> Method:
    """An on-policy learner trains against its own mean field, frozen anew for each rollout."""
    from oracles.deep.baselines import SelfPlayLearner  # which loads torch

    return _OneNetwork(game, SelfPlayLearner(oracle), seed, simulator)


def make_munchausen(
    game: AnyGame,
    oracle: Responder,
    seed: int,
    temperature: float,
    alpha: float,
    simulator: Simulator | None = None,
) -> Method:
    """Deep Munchausen online mirror descent (Laurière et al., 2022), for discrete actions."""
    from oracles.deep.baselines import MunchausenLearner

    return _OneNetwork(game, MunchausenLearner(oracle, temperature, alpha), seed, simulator)


class DirectMethod(Method[CheckedGame]):
    """`find` takes the policy to start from, if there is one."""

    def __init__(self, game: CheckedGame, find: partial[Found]) -> None:
        super().__init__(game)
        if find.keywords["tolerance"] is not None:
            positive(find.keywords["tolerance"], "tolerance")
        self._find = find

    def _iterate(self) -> Scores:
        if not self.history:
            found = self._find(self.game, self.start and self.start.policy(self.game.n_actions))
            if found.failure:
                raise InputError(found.failure)
            self._policy = found.policy
            self.tolls = found.tolls
            self.record.row |= {"residual": found.residual, "status": "converged"}
        yield Evaluation(self.game, induce(self.game, self._policy))

    def deferred_policy(self, row: Row) -> Callable[[], Floats]:
        return self._policy.copy

    def _profile_fields(self) -> dict[str, Any]:
        return {"tolls": self.tolls}

    def state_dict(self) -> State:
        return {"policy": self._policy} | ({} if self.tolls is None else {"tolls": self.tolls})

    def _load(self, state: State, added: Iterable[Added]) -> None:
        self._policy = state["policy"]
        self.tolls = state.get("tolls")


def make_reference(game: Game, tolerance: float | None, temperature: float) -> DirectMethod:
    """The method `reference`: a Nash equilibrium, or a logit one."""
    find = partial(find_equilibrium, tolerance=tolerance, temperature=temperature)
    return DirectMethod(read_small_game(game), find)


def make_optimum(game: Game, tolerance: float | None, starts: int, seed: int) -> DirectMethod:
    find = partial(find_optimum, tolerance=tolerance, starts=starts, seed=seed)
    return DirectMethod(read_small_game(game, is_planner=True), find)


METHODS: dict[str, Callable[..., Method]] = {
    "egta": EGTA,
    "fp": make_fictitious_play,
    "omd": MirrorDescent,
    "self-play": make_self_play,
    "munchausen": make_munchausen,
    "master": MasterPolicy,
    "reference": make_reference,
    "optimum": make_optimum,
}
DIRECT_METHODS = ("reference", "optimum")  # which have no iterations
TAKING_START = ("egta", *DIRECT_METHODS)
# The oracle of these methods, unless it is given. Others have that of the kind of game.
DEFAULT_ORACLES = {"self-play": "ppo", "munchausen": "dqn", "master": "ppo"}


def settings_of(method: str, has_policy_tables: bool = False) -> list[str]:
    """The settings that `method` uses: its arguments. With tables, only the required ones."""
    arguments = names.parameters(METHODS[names.lookup(method, METHODS, "method")])
    return [name for name, p in arguments.items() if p.default is p.empty or not has_policy_tables]
