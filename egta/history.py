"""What a run records: its rows, which `docs/runs.md` describes, and the status that they show.

A method knows nothing of files or terminals. It emits a `Record` of each iteration.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Annotated, Any, Literal, NamedTuple, Protocol, TypedDict

import numpy as np
from annotated_types import Interval

from mfg_envs.validation import MAX_POPULATIONS, Floats
from oracles.base import Curves

Iterations = Annotated[int, Interval(ge=0, le=10_000_000)]
RECENT_ITERATIONS = 5  # whose outcomes a result keeps, to show which digits have settled
Status = Literal["converged", "no gain found", "improving", "stalled"]
State = dict[str, np.ndarray]  # what a checkpoint keeps


class Row(TypedDict, total=False):
    """One iteration. A list has an entry for each population. A meta-solver may add other keys."""

    iteration: int
    regret: float
    regrets: list[float]
    values: list[float]
    # In a stationary game, what a player could gain in the states that the mean field leaves empty.
    transient_regret: float
    # For a master policy, its regret from each held-out start, and their mean and maximum.
    held_out_regrets: list[float]
    held_out_regret: float
    held_out_worst: float
    # Where regret is estimated, its 95% confidence interval.
    regret_low: float
    regret_high: float
    # The share of the possible gain that the oracle's best responses achieved.
    capture: float | None
    captures: list[float | None]
    reference_distance: float
    # From the direct solver: the distance from its goal, and in the last row how it ended.
    residual: float
    status: Status
    # In an EnvGame, whether some deviation has ever gained significantly.
    ever_gained: list[bool]
    judged: bool  # whether a judge has searched for deviations; in a particle game, thoroughly
    judge_steps: int  # in an EnvGame, the budget of a learner that has judged the row
    # What an EnvGame's run has stored, and the model that the planner has learned from that.
    stored_steps: int
    model_states: int
    coverage: float
    is_discovering: bool  # whether exploration still finds new states fast
    is_complete: bool  # whether it has tried everything, and shows no hidden state
    regret_before_judge: float  # in a row that was judged only once a callback had stopped the run
    # Running totals.
    utility_queries: int
    env_steps: int
    simulator_steps: int
    seconds: float
    rollouts: int
    # The empirical game.
    empirical_regret: float
    strategies: list[int]
    weights: list[list[float]]
    budgets: list[int]


def column(rows: list[Row], key: str) -> list[Any]:
    """Return each row's value under a `key` that is not known in advance, or None."""
    return [row.get(key) for row in rows]


def is_estimate(row: Row) -> bool:
    """Return whether the row's regret is an estimated lower bound, with an interval."""
    return "regret_high" in row


def is_master(row: Row) -> bool:
    """Return whether the row is of a master policy, which has regrets from held-out starts."""
    return "held_out_regret" in row


def is_judged(row: Row) -> bool:
    """Return whether the row's regret is more than the oracle's own view of its work."""
    return row.get("judged", "judge_steps" in row or "ever_gained" not in row)


def has_start(history: list[Row]) -> bool:
    """Return whether the run may have begun from another policy than the uniform one."""
    return "residual" in history[0] or max(history[0].get("strategies", [1])) > 1


def largest_regret(row: Row) -> float:
    """Return the row's regret, or its transient or held-out regret if that is larger."""
    return max(row["regret"], row.get("transient_regret", 0), row.get("held_out_regret", 0))


def meets(row: Row, tolerance: float | None) -> bool:
    """Return whether the row's regret, or its upper confidence limit, is within `tolerance`."""
    if "status" in row:  # the direct solver has judged it
        return row["status"] == "converged"
    has_gained = row.get("is_complete") or all(row.get("ever_gained", ()))
    if row.get("is_discovering") or not (row.get("judged", True) and has_gained):
        return False  # a low estimate then shows nothing
    return tolerance is not None and row.get("regret_high", largest_regret(row)) <= tolerance


def is_worse(row: Row, earlier: Row) -> bool:
    """Return whether a run should give the `earlier` row.

    Estimates are too rough to choose by, and starts that were chosen by would not be held out.
    """
    can_choose = not (is_estimate(row) or is_master(row))
    return can_choose and largest_regret(row) > largest_regret(earlier)


class Limits(NamedTuple):
    """Where a run ends: at its last iteration, or sooner if its regret meets the tolerance."""

    iterations: int
    tolerance: float | None = None


def is_finished(history: list[Row], iterations: int, tolerance: float | None) -> bool:
    """Return whether a run has reached its iteration count or its tolerance."""
    return len(history) > iterations or (bool(history) and meets(history[-1], tolerance))


class Scored(Protocol):
    """An iteration's mean field and regret."""

    mean_field: Any
    value_margin: float  # the most by which another sample may change the sum of the values

    @property
    def row(self) -> Row:
        """Its part of a history row: `regret`, `regrets`, `values`, and any interval."""


@dataclass
class Added:
    """What an iteration adds to the empirical game.

    Attributes:
        strategies: those that joined each population's set.
        mixture: the weights by which older ones were merged then, if any were.
    """

    strategies: dict[int, list[Any]] = field(default_factory=dict)
    mixture: Floats | None = None


@dataclass
class Record:
    """One iteration.

    Attributes:
        row: its history row.
        limits: those of the run, or None if a stored iteration is being scored again.
        phases: seconds spent in each phase.
        added: what joined the empirical game.
        steps: the batches that joined an `EnvGame`'s stored steps.
        reply_steps: the env steps of its best responses.
        curves: each population's training curves, on its running count of env steps.
        hyperparameters: those of each population's best response, if the oracle reports them.
    """

    row: Row = field(default_factory=Row)
    limits: Limits | None = None
    phases: dict[str, float] = field(default_factory=dict)
    added: Added = field(default_factory=Added)
    steps: State = field(default_factory=dict)
    reply_steps: int = 0
    curves: dict[int, Curves] = field(default_factory=dict)
    hyperparameters: dict[int, Mapping[str, object]] = field(default_factory=dict)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the time spent in the block to `phase`, less that of any phases within it."""
        start = self._untimed_clock()
        yield
        self.phases[phase] = self.phases.get(phase, 0.0) + self._untimed_clock() - start

    def _untimed_clock(self) -> float:
        return time.perf_counter() - sum(self.phases.values())


_LEAST_ROWS = 3
_PROGRESS = 0.9  # the last third of a run must bring the least regret down to this share
_LOW_CAPTURE = 0.25
TRUSTED_JUDGE = 90_000  # steps, which is about what it has by default


def status_of(history: list[Row], row: Row, tolerance: float | None) -> Status:
    """Return the status of the run that has this `history`, and whose solution is that of `row`."""
    if "status" in row:
        return row["status"]
    if is_estimate(row) and meets(row, tolerance):
        return "no gain found"
    if not is_estimate(row) and _has_converged(history[0], row, tolerance):
        return "converged"
    regrets = [row.get("regret_high", largest_regret(row)) for row in filter(is_judged, history)]
    recent = _recent(len(regrets))
    earlier = min(regrets[:-recent], default=np.inf)
    return "stalled" if min(regrets[-recent:], default=0) >= _PROGRESS * earlier else "improving"


def _recent(rows: int) -> int:
    return max(_LEAST_ROWS, (rows - 1) // 3)


def _has_converged(first: Row, row: Row, tolerance: float | None) -> bool:
    """Return whether an exact regret is small, whatever the units of the rewards are."""
    values = sum(map(abs, row.get("values", ())))
    if tolerance is not None:  # a run from the uniform policy must also have made progress
        small = max(0.5 * largest_regret(first), (1e-3 if has_start([first]) else 1e-9) * values)
        return largest_regret(row) <= min(tolerance, small)
    # Rounding error. A large constant in the rewards raises the values, so the first regret counts.
    by_both = min(1e-9 * values, 1e-6 * largest_regret(first))
    return largest_regret(row) <= max(by_both, 1e-13 * values)


def advice_on(
    history: list[Row], row: Row, tolerance: float | None, method: str, solver: str | None
) -> str | None:
    """What to tell the user if a run has stalled, or if its regret is misleadingly low."""
    status = status_of(history, row, tolerance)
    if "status" in row or status == "converged":  # the direct solver gives its own advice
        return None
    if is_estimate(row):
        if advice := _no_gain_advice(row):
            return advice
    elif meets(row, tolerance):
        return (
            f"The tolerance of {tolerance:g} is met, but it is loose for rewards of this size: "
            f"the run began at a regret of {history[0]['regret']:.3g}. Lower the tolerance."
        )
    elif _has_converged(history[0], row | {"transient_regret": 0}, tolerance):
        return (
            f"Regret is {row['regret']:.3g}, but the run has not converged: a player gains "
            f"{row['transient_regret']:.3g} in states that the initial distribution reaches and "
            "the invariant distribution leaves empty. Run more iterations."
        )
    if status != "stalled":
        return None
    cause = _cause(history, row, method, solver)
    limit = f", whose interval ends at {row['regret_high']:.3g}" if is_estimate(row) else ""
    return f"The run has stalled at a regret of {row['regret']:.3g}{limit}. {cause}"


def _cause(history: list[Row], row: Row, method: str, solver: str | None) -> str:
    """Name the part of the loop that holds a stalled run back, and the remedy."""
    rows = history[-_recent(len(history)) :]
    if not is_estimate(row) and _has_converged(history[0], row, None):
        return "That is rounding error, so the tolerance cannot be met. Raise it."
    if is_estimate(row) and row["regret_low"] <= 0:
        return "That is within sampling noise. To go further, raise simulator.players."
    if is_master(row):
        return (
            f"On held-out starts it is {row['held_out_regret']:.3g}. Let initial draw starts "
            "like those that you need. With a deep oracle, raise oracle.steps or lower ent_coef."
        )
    if method in ("self-play", "munchausen", "omd"):
        return "This baseline need not converge. Try the method egta, or another learning rate."
    captures = [capture for row in rows if (capture := row.get("capture")) is not None]
    if captures and (mean_capture := sum(captures) / len(captures)) < _LOW_CAPTURE:
        stronger = "planner" if is_estimate(row) else "exact"
        return (
            f"The learner has stalled: its last {len(captures)} best responses achieved "
            f"{max(mean_capture, 0):.0%} of the possible gain. If you need less regret, "
            f"try the oracle {stronger}, or raise oracle.steps."
        )
    if method != "egta":
        return "This baseline need not converge. Try the method egta."
    suits_newton = solver != "newton" and not row.get("rollouts") and not is_estimate(row)
    other = ", or try the solver newton" if suits_newton else ""
    if sum(row["empirical_regret"] - row["regret"] / 2 for row in rows) > 0:
        return (
            "The meta-solver is not solving the empirical game, whose regret is "
            f"{history[-1]['empirical_regret']:.3g}. Raise solver.steps{other}."
        )
    other = ", or raise oracle.steps" if is_estimate(row) else other
    return f"The set still lacks good strategies. Run more iterations{other}."


def _no_gain_advice(row: Row) -> str | None:
    """What to tell the user if, in this row of an `EnvGame`'s run, a low regret shows little."""
    if row.get("is_discovering"):
        return (
            "Exploration still finds new states fast, so the true regret may be far higher. Run "
            "more iterations, or raise simulator.players, which exploration's steps follow."
        )
    flags = [] if row.get("is_complete") else row.get("ever_gained", [])
    populations = [str(i) for i, has_gained in enumerate(flags) if not has_gained]
    if not populations:
        return weak_judge_advice(row)
    where = f" in population {', '.join(populations)}" if len(flags) > 1 else ""
    return (
        f"No learner has ever gained over the population's policy{where}, so a low regret is no "
        "sign of an equilibrium: the learners may be undertrained. Raise oracle.steps, or "
        "simulator.players if the gains may be lost in noise."
    )


def weak_judge_advice(row: Row) -> str | None:
    """What to tell the user if a judge with few steps is the only one, or has found no gain."""
    steps = row.get("judge_steps", TRUSTED_JUDGE)
    if steps >= TRUSTED_JUDGE or (row["regret_low"] > 0 and "coverage" in row):
        return None
    found = "some gain" if row["regret_low"] > 0 else "no significant gain"
    return (
        f"The judge found {found}, but it trained for only {steps:,} steps, so the "
        "true regret may be far higher. For a stronger judge, call egta.evaluate on the policy "
        "with the default simulator, or with more players."
    )


class Stream(IntEnum):
    """What a seed is for. The numbers below these are those of the populations' oracles."""

    SOLVER, SIMULATOR, CROWD, ESTIMATE, PLANNER = range(MAX_POPULATIONS, MAX_POPULATIONS + 5)
    EXPLORATION = MAX_POPULATIONS + 5


def derive_seed(seed: int, iteration: int, stream: int) -> int:
    """A 32-bit seed for a `Stream` or a population's oracle. So no random state needs saving."""
    return int(np.random.SeedSequence(seed, spawn_key=(iteration, stream)).generate_state(1)[0])
