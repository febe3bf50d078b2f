"""What every method returns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from egta.history import RECENT_ITERATIONS, Row, Status, is_estimate
from egta.profiles.actors import Actor, Agent
from egta.run_data import RunData
from egta.seeds import MAX_SEED
from egta.status import status_of
from mfg_envs.inputs.checks import Floats, flag, warn, whole


class Result:
    """The last iteration of a run, and the history of all."""

    def __init__(self, history: list[Row], run_data: RunData) -> None:
        self._rows = history  # to which a run that goes on adds later ones
        self._length = len(history)
        self._run_data = run_data

    @property
    def regret(self) -> float:
        """The regret of `policy`, by exact dynamic programming, summed over populations.

        In a particle game or an `EnvGame` it is an estimated lower bound, between the last row's
        `regret_low` and `regret_high`.
        """
        return self._rows[self._length - 1]["regret"]

    @property
    def policy(self) -> Any:
        """An array (N, T, X, A). In a particle game or `EnvGame`, each population's `Mixture`."""
        return self._run_data.profile.policy

    @property
    def mean_field(self) -> Any:
        """The `MeanField` that `policy` induces.

        In a particle game or an `EnvGame`, it is a `Rollout` of some of its players, or with a
        `shock`, `ScenarioRollouts`.
        """
        return self._run_data.profile.mean_field

    @cached_property
    def history(self) -> list[Row]:
        """A dict for each iteration from 0.

        It has at least `iteration`, `regret`, and the running totals `utility_queries`,
        `env_steps`, `simulator_steps` and `seconds`.
        """
        return self._rows[: self._length]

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
        return self._run_data.profile.q_values(self._run_data.checked_game(self.history))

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

    def _loaded(self) -> Result:
        """The same result, which holds nothing of the method."""
        return Result(self.history, self._run_data.loaded())

    def __reduce__(self) -> tuple[type[Result], tuple[list[Row], RunData]]:
        return Result, (self.history, self._run_data.loaded())
