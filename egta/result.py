"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from egta.history import RECENT_ITERATIONS, Row, Status, is_estimate
from egta.methods.base import Method
from egta.profiles.actors import Actor, Agent
from egta.run_data import RunData
from egta.seeds import MAX_SEED
from egta.status import status_of
from egta.threads import one_blas_thread
from mfg_envs.games.kinds import rules_of
from mfg_envs.inputs.checks import Floats, flag, warn, whole


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The last iteration of a run, and the history of all.

    Attributes:
        regret: of `policy`, by exact dynamic programming, summed over populations. In a particle
            game it is an estimated lower bound, between a row's `regret_low` and `regret_high`.
        policy: an array (N, T, X, A). In a particle game, each population's `Mixture`.
        mean_field: the `MeanField` that `policy` induces. In a particle game, a `Rollout` of some
            of its players, or with a `shock`, `ScenarioRollouts`.
        history: a dict for each iteration from 0, with at least `iteration`, `regret`, and the
            running totals `utility_queries`, `env_steps`, `simulator_steps` and `seconds`.
    """

    regret: float
    policy: Any
    mean_field: Any
    history: list[Row]
    _run_data: RunData

    @property
    def status(self) -> Status:
        """How the run ended: "converged", "improving" or "stalled".

        It has converged if it met its tolerance or, without one, if regret is down to rounding
        error. It has stalled if the last third of its iterations cut the least regret by under 10%.
        """
        return status_of(self.history, self._run_data.tolerance)

    @property
    def outcomes(self) -> dict[str, Floats]:
        """Each of the game's `outcomes` over time, (T,). With common noise, it is the expectation.

        A game without `outcomes` gets the mean state, or each state's share, and the mean action.
        """
        return self._run_data.profile.mean_outcomes()

    @property
    def outcome_ranges(self) -> dict[str, Floats]:
        """Each outcome's lowest and highest values over the last five iterations, (2, T).

        A range shows how far an outcome still moves, and need not contain its true value.
        """
        recent = self._run_data.profile.recent_outcomes()
        if (count := len(self._run_data.profile.earlier_outcomes) + 1) < RECENT_ITERATIONS:
            warn(f"these ranges span only {count} of {RECENT_ITERATIONS} iterations, so say little")
        return {name: np.stack([t.min(axis=0), t.max(axis=0)]) for name, t in recent.items()}

    @property
    def welfare(self) -> float:
        """The sum of the populations' values."""
        return float(sum(self.history[-1]["values"]))

    @property
    def tolls(self) -> Floats | None:
        """For a social optimum, (N, T, X, A): with these off the rewards, it is an equilibrium."""
        return self._run_data.profile.tolls

    @property
    def q_values(self) -> Floats:
        """In a tabular game, the optimal Q-values (N, T, X, A) against `mean_field`.

        Each is discounted to its own time. A forbidden action has the value -inf.
        """
        rules = rules_of(self._run_data.load_game())
        self._run_data.profile.require_same_game(rules, self.history)
        return self._run_data.profile.q_values(rules)

    def _actor(self, population: int) -> Actor:
        population = whole(population, "population", 0, len(self.policy) - 1)
        return self._run_data.profile.actor(population, self._run_data.load_game)

    def act(
        self,
        t: int,
        states: ArrayLike,
        population: int = 0,
        deterministic: bool = False,
        seed: int | np.random.Generator = 0,
        *,
        signals: ArrayLike | None = None,
    ) -> NDArray[Any]:
        """The actions that the policy takes in `states` at time `t`, in the game's own units.

        Args:
            states: indices (n,) or `state_names` in a tabular game, and rows (n, d) in a
                particle game. In an `EnvGame`, a list of the observations that your env gives.
            deterministic: take the likeliest action, or in a particle game the heaviest strategy.
                Otherwise an action, or a strategy, is drawn for each row.
            seed: the same number gives the same draws at every call. In a loop, pass a NumPy
                `Generator`, or another number each time.
            signals: in a particle game with a `shock`, what everyone sees: (j,), or (n, j).

        Returns:
            An action for each row: integers (n,) if they are discrete, and otherwise (n, ...).
        """
        is_generator = isinstance(seed, np.random.Generator)
        rng = np.random.default_rng(seed if is_generator else whole(seed, "seed", 0, MAX_SEED))
        deterministic = flag(deterministic, "deterministic")
        return self._actor(population).act(t, states, signals, deterministic, rng)

    def agent(self, population: int = 0, *, seed: int = 0) -> Agent:
        """The policy as an object with Stable-Baselines3's `predict`, for `evaluate_policy`.

        It acts on the observations of an env that was made with `mean_field=result.mean_field`.
        """
        return Agent(self._actor(population), whole(seed, "seed", 0, MAX_SEED))

    def __repr__(self) -> str:
        is_bound = any(map(is_estimate, self.history[-1:]))
        caveat = " (an estimate and a lower bound)" if is_bound else ""
        return (
            f"Result(regret={self.regret!r}{caveat}, status={self.status!r}, "
            f"mean_field={self.mean_field!r})"
        )


def result_of(data: RunData, history: list[Row]) -> Result:
    """The result of a run, whose solution in `data` is that of the last row of `history`."""
    profile = data.profile
    return Result(history[-1]["regret"], profile.policy, profile.mean_field, history, data)


class DeferredResult(Result):
    """The result of a method's last iteration, whose fields are computed when one is first read.

    It takes no part of the method's state that a later iteration changes.
    """

    def __init__(self, method: Method, tolerance: float | None, choices: dict[str, Any]) -> None:
        history = method.history
        length = len(history)
        game = method.rules.game
        profile = method.profile
        strategies = [list(strategies) for strategies in method.strategies]
        memory = method.transferable()

        def load() -> Result:
            with one_blas_thread():
                run_data = RunData.in_memory(
                    game, profile(), strategies, memory, tolerance, **choices
                )
            return result_of(run_data, history[:length])

        vars(self).update(regret=history[-1]["regret"], _load=load)
        vars(self)["_status"] = lambda: status_of(history[:length], tolerance)

    @property
    def status(self) -> Status:
        return vars(self)["_status"]()

    def __getattr__(self, name: str) -> Any:
        if name not in Result.__dataclass_fields__:
            raise AttributeError(f"'Result' object has no attribute {name!r}")
        return getattr(self.loaded(), name)

    def loaded(self) -> Result:
        """The plain result, which holds nothing of the method."""
        if "_loaded" not in vars(self):
            vars(self)["_loaded"] = vars(self)["_load"]()
            del vars(self)["_load"]
        return vars(self)["_loaded"]

    def __reduce__(self) -> tuple[type[Result], tuple[Any, ...]]:
        return Result, tuple(vars(self.loaded()).values())
