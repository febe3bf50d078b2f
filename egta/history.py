"""The rows of a run's history. `docs/runs.md` describes each key."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, TypedDict

from annotated_types import Interval

Iterations = Annotated[int, Interval(ge=0, le=10_000_000)]
RECENT_ITERATIONS = 5  # whose outcomes a result keeps, to show which digits have settled
Status = Literal["converged", "improving", "stalled"]


class Row(TypedDict, total=False):
    """One iteration. A list has an entry for each population. A meta-solver may add other keys."""

    iteration: int
    regret: float
    regrets: list[float]
    values: list[float]
    # In a stationary game, what a player could gain in the states that the mean field leaves empty.
    transient_regret: float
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
    judge_steps: int  # the judge's budget, in a row that has one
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
    tables: list[Mapping[str, Any]] = list(rows)
    return [table.get(key) for table in tables]


def is_estimate(row: Row) -> bool:
    """Return whether the row's regret is an estimated lower bound, with an interval."""
    return "regret_high" in row


def has_start(history: list[Row]) -> bool:
    """Return whether the run may have begun from another policy than the uniform one."""
    return "residual" in history[0] or max(history[0].get("strategies", [1])) > 1


def largest_regret(row: Row) -> float:
    """Return the row's regret, or in a stationary game its transient regret if that is larger."""
    return max(row["regret"], row.get("transient_regret", 0))


def meets(row: Row, tolerance: float | None) -> bool:
    """Return whether the row's regret, or its upper confidence limit, is within `tolerance`."""
    if "status" in row:  # the direct solver has judged it
        return row["status"] == "converged"
    if not any(row.get("ever_gained", [True])):  # a low estimate then shows nothing
        return False
    return tolerance is not None and row.get("regret_high", largest_regret(row)) <= tolerance


class Limits(NamedTuple):
    """Where a run ends: at its last iteration, or sooner if its regret meets the tolerance."""

    iterations: int
    tolerance: float | None = None


def is_finished(history: list[Row], iterations: int, tolerance: float | None) -> bool:
    """Return whether a run has reached its iteration count or its tolerance."""
    return len(history) > iterations or (bool(history) and meets(history[-1], tolerance))
