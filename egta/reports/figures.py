"""The kinds of figure, in the order that a report shows them."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.figure import Figure

from egta.reports import solution
from egta.reports.curves import Curves
from egta.reports.groups import Groups, all_runs
from egta.reports.text import make_text_literal
from egta.result import Result


@dataclass(frozen=True)
class Kind:
    """One kind of figure.

    Attributes:
        draw: gives None if the runs have no data for the figure.
        is_omitted: whether a report leaves it out, since it would add nothing.
    """

    draw: Callable[[Groups], Figure | None]
    caption: str
    is_omitted: Callable[[Groups], bool] = lambda _: False

    def __call__(self, groups: Groups) -> Figure | None:
        figure = self.draw(groups)
        return figure and make_text_literal(figure)


def _of_one_run(draw: Callable[[Result], Figure | None]) -> Callable[[Groups], Figure | None]:
    return lambda groups: draw(all_runs(groups)[0]) if _is_one_run(groups) else None


def _is_one_run(groups: Groups) -> bool:
    return len(all_runs(groups)) == 1


def _capture_is_always_one(groups: Groups) -> bool:
    rows = (row for run in all_runs(groups) for row in run.history)
    return all(row.get("capture") is None or abs(row["capture"] - 1) < 1e-9 for row in rows)


REGRET = Curves("regret", "regret")
FIGURES = {
    "regret": Kind(
        REGRET,
        "What one player could gain by deviating, summed over populations. It is 0 at equilibrium.",
    ),
    "crowd": Kind(
        _of_one_run(solution.mean_field), "The mean field. A star is a bar, and grey is a wall."
    ),
    "policy": Kind(
        _of_one_run(solution.policy),
        "What players do. Empty cells show nothing. On a map, orange is the mean field.",
    ),
    "steps": Kind(
        Curves("regret", "regret", "env_steps"),
        "Regret against the oracle's env steps.",
        _is_one_run,
    ),
    "time": Kind(Curves("regret", "regret", "seconds"), "Regret against the clock.", _is_one_run),
    "capture": Kind(
        Curves("capture", "oracle capture", log=False),
        "How good each best response was: 1 is exact, and 0 is no better than the current policy.",
        _capture_is_always_one,
    ),
    "queries": Kind(
        Curves("utility_queries", "utility queries so far", marks_zeros=False),
        "Utility queries made by the meta-solver.",
    ),
    "distance": Kind(
        Curves("reference_distance", "distance from the reference"),
        "Mean total-variation distance of the mean field from the reference equilibrium's.",
    ),
    "weights": Kind(
        _of_one_run(solution.weights),
        "Each strategy's share of the population. Strategy 0 is the uniform policy.",
    ),
}
