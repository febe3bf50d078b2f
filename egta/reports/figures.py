"""The kinds of figure, in the order that a report shows them."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.figure import Figure

from egta.reports import curves, distributions, policies
from egta.reports.curves import Curves
from egta.reports.groups import Groups, all_runs
from egta.reports.panels import Coordinates, make_text_literal
from egta.result import Result


@dataclass(frozen=True)
class Kind:
    """One kind of figure. A figure's label is its caption.

    Attributes:
        draw: gives None if the runs have no data for the figure.
        needs: what runs must be like to have this figure.
        is_of_one_run: whether `draw` takes a single result, and not groups of them.
        takes_coordinates: whether `draw` also gets the user's choice of coordinates.
    """

    draw: Callable[..., Figure | None]
    needs: str = "histories that have its numbers"
    is_of_one_run: bool = False
    takes_coordinates: bool = False

    def __call__(self, groups: Groups, coordinates: Coordinates) -> Figure | None:
        first, *others = all_runs(groups)
        if self.is_of_one_run and others:
            return None
        runs = first if self.is_of_one_run else groups
        figure = self.draw(runs, coordinates) if self.takes_coordinates else self.draw(runs)
        return figure and make_text_literal(figure)


def adds_nothing(kind: str, runs: list[Result]) -> bool:
    """Whether a report on these `runs` leaves out this kind of figure."""
    if kind == "capture":
        captures = (row.get("capture") for run in runs for row in run.history)
        return all(capture is None or abs(capture - 1) < 1e-9 for capture in captures)
    return kind in ("steps", "time") and len(runs) == 1


_ALIKE = "at most ten variants of one game, with the same kinds of state and action"
_NETWORK = (
    "a single run of a tabular game with up to 8 states and 8 steps, which has no grid or "
    "scenarios and is not stationary"
)
_REGRET = (
    "What one player could gain by deviating, summed over populations. It is 0 at equilibrium."
)
_CAPTURE = (
    "How good each best response was: 1 is exact, and 0 is no better than the current policy. "
    "A late fall, even below 0, is expected, since little is left to gain near an equilibrium."
)
_QUERIES = "Utility queries made by the meta-solver."
_DISTANCE = "Mean total-variation distance of the mean field from the reference equilibrium's."
FIGURES = {
    "outcomes": Kind(curves.outcomes_over_time, f"a finite horizon, and {_ALIKE}"),
    "sweep": Kind(curves.outcomes_against_option, "runs that differ in an option of one game"),
    "crowd": Kind(
        distributions.mean_field, "a single run", is_of_one_run=True, takes_coordinates=True
    ),
    "flows": Kind(distributions.flows, _NETWORK, is_of_one_run=True),
    "policy": Kind(policies.policy, _ALIKE, takes_coordinates=True),
    "regret": Kind(Curves("regret", "regret", _REGRET)),
    "steps": Kind(
        Curves("regret", "regret", "Regret against the oracle's env steps.", "env_steps")
    ),
    "time": Kind(Curves("regret", "regret", "Regret against the clock.", "seconds")),
    "capture": Kind(Curves("capture", "oracle capture", _CAPTURE, log=False)),
    "queries": Kind(
        Curves("utility_queries", "utility queries so far", _QUERIES, marks_zeros=False)
    ),
    "distance": Kind(Curves("reference_distance", "distance from the reference", _DISTANCE)),
    "weights": Kind(curves.weights, is_of_one_run=True),
}
