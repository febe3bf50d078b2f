"""The kinds of figure, in the order that a report shows them."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.figure import Figure

from egta.reports import solution
from egta.reports.curves import Curves
from egta.reports.groups import Groups, only
from egta.reports.text import settle_text
from egta.result import Result


@dataclass(frozen=True)
class Kind:
    """`draw` gives None for runs that have nothing of the kind. A report skips one that is dull."""

    draw: Callable[[Groups], Figure | None]
    caption: str
    is_dull: Callable[[Groups], bool] = lambda _: False

    def __call__(self, groups: Groups) -> Figure | None:
        figure = self.draw(groups)
        return figure and settle_text(figure)


def _of_one(draw: Callable[[Result], Figure | None]) -> Callable[[Groups], Figure | None]:
    return lambda groups: draw(result) if (result := only(groups)) else None


def _captures_all(groups: Groups) -> bool:
    rows = (row for members in groups.values() for run in members for row in run.history)
    return all(row.get("capture") is None or abs(row["capture"] - 1) < 1e-9 for row in rows)


def _is_alone(groups: Groups) -> bool:
    return only(groups) is not None


REGRET = Curves("regret", "regret")
FIGURES = {
    "regret": Kind(
        REGRET,
        "What one player could gain by deviating, summed over populations. It is 0 at equilibrium.",
    ),
    "crowd": Kind(
        _of_one(solution.crowd), "Where the crowd is. A star is a bar, and grey is a wall."
    ),
    "policy": Kind(
        _of_one(solution.policy),
        "What players do. Where nobody goes, nothing is shown. On a map, orange is the crowd.",
    ),
    "steps": Kind(
        Curves("regret", "regret", "env_steps"), "Regret against the oracle's env steps.", _is_alone
    ),
    "time": Kind(Curves("regret", "regret", "seconds"), "Regret against the clock.", _is_alone),
    "capture": Kind(
        Curves("capture", "oracle capture", log=False),
        "How good each reply was: 1 is a perfect best response, and 0 no better than the crowd.",
        _captures_all,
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
        _of_one(solution.weights),
        "Each strategy's share of the crowd. Strategy 0 is the uniform policy.",
    ),
}
