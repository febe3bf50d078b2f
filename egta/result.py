"""What every method returns, and what it knows of its run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from egta.empirical.base import AnyStrategy
from egta.history import RECENT_ITERATIONS, Row, State, Status, advice_on, is_estimate, status_of
from egta.kinds.agents import Agent
from egta.kinds.base import Profile
from mfg_envs.core.scenarios import ScenarioRollouts
from mfg_envs.kinds import AnyCheckedGame, AnyGame, read_game
from mfg_envs.names import name_of, plain_attributes
from mfg_envs.parallel import one_blas_thread
from mfg_envs.tabular.closed_loop import ClosedLoop
from mfg_envs.tabular.population import checked_start
from mfg_envs.validation import Floats, InputError, RunSeed, validate, warn, whole

Outcomes = dict[str, Floats]


def _itself(value: Any) -> Any:
    return value


def constant(value: Any) -> Callable[[], Any]:
    """A function that gives `value`. Unlike a lambda, it lets a result go to another process."""
    return partial(_itself, value)


@dataclass(frozen=True)
class RunData:
    """A run's solution, game and settings, from memory or from a run folder.

    Attributes:
        load_profile: gives the solution. Most results of a run are never read, so it waits.
        earlier_outcomes: give the mean outcomes of the few iterations before this one.
        load_game: gives the game. That of a run's config is built.
        load_strategies: gives each population's set, which is empty if the method keeps none. Its
            first entry, the uniform policy, may be left as None.
        load_memory: gives the method's `state_dict`.
        tolerance: the regret at which the run was to stop, if any.
        settings, hyperparameters, no_effect: those that a run folder records.
        choices, attributes: for a game in memory, how it was solved, and its plain attributes.
    """

    label: str
    load_profile: Callable[[], Profile]
    load_game: Callable[[], AnyGame]
    load_strategies: Callable[[], list[list[AnyStrategy]]]
    load_memory: Callable[[], State]
    earlier_outcomes: Sequence[Callable[[], Outcomes]] = ()
    tolerance: float | None = None
    folder: Path | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    hyperparameters: dict[str, Any] = field(default_factory=dict)
    no_effect: Sequence[str] = ()
    choices: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def profile(self) -> Profile:
        """The solution, with the outcomes that went before it."""
        with one_blas_thread():
            earlier = [load() for load in self.earlier_outcomes]
            return replace(self.load_profile(), earlier_outcomes=earlier)

    def deferred_outcomes(self) -> Callable[[], Outcomes]:
        """A function that gives the mean outcomes. It keeps no large profile in memory."""
        if "profile" in vars(self):
            return constant(self.profile.mean_outcomes())
        load_profile = self.load_profile
        return cache(lambda: load_profile().mean_outcomes())

    def loaded(self) -> RunData:
        """The same, with nothing left to compute, and so nothing of the method that made it."""
        earlier = list(map(constant, self.profile.earlier_outcomes))
        loaded = replace(self, load_profile=constant(self.profile), earlier_outcomes=earlier)
        vars(loaded)["profile"] = self.profile
        return loaded

    def name_of(self, key: str) -> Any:
        """The name of the run's method, or of one of its components, if it has that."""
        choice = (self.settings or self.choices).get(key)
        return choice.get("name") if isinstance(choice, dict) else choice

    @classmethod
    def in_memory(
        cls, game: AnyGame, load_profile: Callable[[], Profile], **choices: Any
    ) -> RunData:
        """That of a solution with no strategy set. `choices` are its method and components."""
        named = {key: name_of(choice) for key, choice in choices.items()}
        label = " ".join(named[key] for key in ("method", "oracle", "solver") if key in named)
        attributes = {**plain_attributes(game), "name": type(game).__name__}
        loaders = constant(game), constant([[]] * game.n_populations), constant({})
        return cls(label, load_profile, *loaders, choices=named, attributes=attributes)


class Result:
    """The solution of one iteration of a run, and the run's history.

    Attributes:
        iteration: the row of `history` whose solution this is. Where regret is exact, `solve`,
            `train` and `load_run` give the row of least regret. Otherwise, and for a master policy,
            it is the last.
    """

    def __init__(self, history: list[Row], run_data: RunData, iteration: int | None = None) -> None:
        self._rows = history  # to which a run that goes on adds later ones
        self._length = len(history)
        self._run_data = run_data
        self.iteration = self._length - 1 if iteration is None else iteration
        self._rng = np.random.default_rng(0)
        self._agents: dict[int, Agent] = {}  # with which `act` goes on from call to call

    @property
    def _row(self) -> Row:
        return self._rows[self.iteration]

    @property
    def regret(self) -> float:
        """The regret of `policy`, by exact dynamic programming, summed over populations.

        In a particle game or an `EnvGame` it is an estimated lower bound, between the last row's
        `regret_low` and `regret_high`.
        """
        return self._row["regret"]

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
        """How the run ended: "converged", "no gain found", "improving" or "stalled".

        It has converged if an exact regret met its tolerance or, without one, is down to rounding
        error. An estimate is a lower bound, so one that meets the tolerance gives "no gain found".
        A run has stalled if the last third of its iterations cut the least regret by under 10%.
        """
        return status_of(self.history, self._row, self._run_data.tolerance)

    def _advice(self) -> str | None:
        data = self._run_data
        names = data.name_of("method"), data.name_of("solver")
        return advice_on(self.history, self._row, data.tolerance, *names)

    @property
    def outcomes(self) -> dict[str, Floats]:
        """Each of the game's `outcomes` over time, (T,). With common noise, it is the expectation.

        A game without `outcomes` gets the mean state, or each state's share, and the mean action.
        In an `EnvGame` these are NaN once all players have finished.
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
        return {key: np.stack([np.fmin.reduce(t), np.fmax.reduce(t)]) for key, t in recent.items()}

    @property
    def welfare(self) -> float:
        """The sum of the populations' values."""
        return float(sum(self._row["values"]))

    @property
    def tolls(self) -> Floats | None:
        """For a social optimum, (N, T, X, A): with these off the rewards, it is an equilibrium."""
        return self._run_data.profile.tolls

    @property
    def q_values(self) -> Floats:
        """In a tabular game, the optimal Q-values (N, T, X, A) against `mean_field`.

        Each is discounted to its own time. A forbidden action has the value -inf.
        """
        return self._run_data.profile.q_values(self._checked_game())

    @property
    def held_out_starts(self) -> Floats | None:
        """For a master policy, the starts (K, N, X) of each row's `held_out_regrets`."""
        return self._run_data.load_memory().get("held_out")

    def policy_from(self, start: ArrayLike) -> Floats:
        """What a master policy plays, (N, T, X, A), if the crowd has this `start`, (N, X)."""
        network = self._run_data.profile.network
        if network is None:
            raise InputError(
                "only a master policy can play from another start: train one with "
                "egta.master_policy, or --method master"
            )
        game: Any = self._checked_game()
        with one_blas_thread():
            start = checked_start(game, start, "start")
            return next(ClosedLoop(game).play(network, start[None])).policy

    def _checked_game(self, game: AnyCheckedGame | None = None) -> AnyCheckedGame:
        """Return the game, which may have been read already. Refuse it if it has changed."""
        game = read_game(self._run_data.load_game()) if game is None else game
        self._run_data.profile.require_same_game(game, self._rows[: self.iteration + 1])
        return game

    def _agent(self, population: int, rng: np.random.Generator) -> Agent:
        population = whole(population, "population", 0, len(self.policy) - 1)
        agent = self._run_data.profile.agent(population, self._run_data.load_game)
        agent._rng = rng
        return agent

    def act(
        self,
        t: int,
        states: ArrayLike,
        population: int = 0,
        deterministic: bool = False,
        seed: int | np.random.Generator | None = None,
        *,
        signals: ArrayLike | None = None,
    ) -> NDArray[Any]:
        """The actions that the policy takes in `states` at time `t`, in the game's own units.

        Args:
            states: indices (n,) or `state_names` in a tabular game, and rows (n, d) in a
                particle game. In an `EnvGame`, a list of the observations that your env gives.
            deterministic: take the likeliest action, or in a particle game the heaviest strategy.
                Otherwise an action, or a strategy, is drawn for each row.
            seed: a number or a NumPy `Generator`. With None, each call has new draws, and rows keep
                their strategies if the call before had as many rows, at time `t - 1`.
            signals: in a particle game with a `shock`, what everyone sees: (j,), or (n, j).

        Returns:
            An action for each row: integers (n,) if they are discrete, and otherwise (n, ...).
        """
        deterministic = validate(deterministic, bool, "deterministic")
        population = whole(population, "population", 0, len(self.policy) - 1)
        if signals is not None and not isinstance(self.mean_field, ScenarioRollouts):
            raise InputError("signals are for a particle game with a shock")
        agent: Agent | None
        if isinstance(seed, np.random.Generator):
            agent = self._agent(population, seed)
        elif seed is not None:
            agent = self.agent(population, seed=seed)
        elif (agent := self._agents.get(population)) is None:
            agent = self._agents[population] = self._agent(population, self._rng)
        return agent._act(t, states, signals, deterministic)

    def agent(self, population: int = 0, *, seed: int = 0) -> Agent:
        """The policy as an object with Stable-Baselines3's `predict`, for `evaluate_policy`.

        It acts on the observations of an env that was made with `mean_field=result.mean_field`.
        """
        return self._agent(population, np.random.default_rng(validate(seed, RunSeed, "seed")))

    def __repr__(self) -> str:
        caveat = " (an estimate and a lower bound)" if is_estimate(self._row) else ""
        return (
            f"Result(regret={self.regret!r}{caveat}, status={self.status!r}, "
            f"mean_field={self.mean_field!r})"
        )

    def _loaded(self) -> Result:
        """The same result, which holds nothing of the method."""
        return Result(self.history, self._run_data.loaded(), self.iteration)

    def __reduce__(self) -> tuple[type[Result], tuple[list[Row], RunData, int]]:
        return Result, (self.history, self._run_data.loaded(), self.iteration)
