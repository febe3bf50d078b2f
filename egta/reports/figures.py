"""The kinds of figure, in the order that a report shows them."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.figure import Figure

from egta.reports import distributions, outcomes, solution
from egta.reports.coordinates import Coordinates
from egta.reports.curves import Curves
from egta.reports.groups import Groups, all_runs
from egta.reports.text import make_text_literal


@dataclass(frozen=True)
class Kind:
    """One kind of figure. A figure's label is its caption.

    Attributes:
        draw: gives None if the runs have no data for the figure.
        caption: for a figure that does not label itself.
        is_omitted: whether a report leaves it out, since it would add nothing.
        needs: what runs must be like to have this figure.
        takes_coordinates: whether `draw` also gets the user's choice of coordinates.
    """

    draw: Callable[..., Figure | None]
    caption: str = ""
    is_omitted: Callable[[Groups], bool] = lambda _: False
    takes_coordinates: bool = False
    needs: str = "histories that have its numbers"

    def __call__(self, groups: Groups, coordinates: Coordinates = None) -> Figure | None:
        figure = self.draw(groups, coordinates) if self.takes_coordinates else self.draw(groups)
        if figure is None:
            return None
        figure.set_label(figure.get_label() or self.caption)
        return make_text_literal(figure)


def _of_one_run(draw: Callable[..., Figure | None]) -> Callable[..., Figure | None]:
    return lambda groups, *more: draw(all_runs(groups)[0], *more) if _is_one_run(groups) else None


def _is_one_run(groups: Groups) -> bool:
    return len(all_runs(groups)) == 1


def _capture_is_always_one(groups: Groups) -> bool:
    captures = (row.get("capture") for run in all_runs(groups) for row in run.history)
    return all(capture is None or abs(capture - 1) < 1e-9 for capture in captures)


_ALIKE = "at most ten variants of one game, with the same kinds of state and action"
REGRET = Curves("regret", "regret")
FIGURES = {
    "outcomes": Kind(outcomes.over_time, needs=f"a finite horizon, and {_ALIKE}"),
    "sweep": Kind(outcomes.against_option, needs="runs that differ in an option of one game"),
    "crowd": Kind(_of_one_run(solution.mean_field), takes_coordinates=True, needs="a single run"),
    "flows": Kind(
        _of_one_run(lambda run: distributions.flows(run._run_data.profile.drawn())),
        needs="a single run of a tabular game with up to 8 states and 8 steps, which has no grid "
        "or scenarios and is not stationary",
    ),
    "policy": Kind(solution.policy, takes_coordinates=True, needs=_ALIKE),
    "regret": Kind(
        REGRET,
        "What one player could gain by deviating, summed over populations. It is 0 at equilibrium.",
    ),
    "steps": Kind(
        Curves("regret", "regret", "env_steps"),
        "Regret against the oracle's env steps.",
        _is_one_run,
    ),
    "time": Kind(Curves("regret", "regret", "seconds"), "Regret against the clock.", _is_one_run),
    "capture": Kind(
        Curves("capture", "oracle capture", log=False),
        "How good each best response was: 1 is exact, and 0 is no better than the current policy. "
        "A late fall, even below 0, is expected, since little is left to gain near an equilibrium.",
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
        "Each strategy's weight in the mixture. Strategy 0 is the uniform policy.",
    ),
}
