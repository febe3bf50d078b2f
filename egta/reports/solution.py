"""Figures of one run's solution: its mean field, its policy, and its mixture."""

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from egta.reports.coordinates import Coordinates
from egta.reports.distributions import distribution
from egta.reports.groups import Groups, overlaid
from egta.reports.maps import arrows, crowd_maps, population_row
from egta.reports.panels import MOST_ROWS, finished
from egta.reports.policies import policy_curves
from egta.reports.ticks import whole_ticks
from egta.result import Result


def weights(result: Result) -> Figure | None:
    """Each strategy's weight in the mixture, over iterations."""
    if "weights" not in result.history[-1]:
        return None
    last = result.history[-1]["weights"][:MOST_ROWS]
    figure, panels = population_row(result._run_data.layout, len(last))
    for i, axes in enumerate(panels):
        table = np.full((len(last[i]), len(result.history)), np.nan)
        for iteration, row in enumerate(result.history):
            table[: len(row["weights"][i]), iteration] = row["weights"][i]
        image = axes.imshow(table, origin="lower", aspect="auto", norm=PowerNorm(0.5, 0, 1))
        axes.set(xlabel="iteration", ylabel="strategy")
        whole_ticks(axes.xaxis)
        whole_ticks(axes.yaxis)
    figure.colorbar(image, ax=panels, label="weight")
    caption = "Each strategy's weight in the mixture. Strategy 0 is the uniform policy."
    return finished(figure, caption)


def mean_field(result: Result, coordinates: Coordinates) -> Figure:
    """Where each population is. Places are drawn as maps, unless `coordinates` are chosen."""
    profile = result._run_data.profile.drawn()
    is_map = profile.layout.is_place and not (profile.layout.is_line and profile.is_stationary)
    if is_map and coordinates is None:
        return crowd_maps(profile)
    return distribution(profile, coordinates)


def policy(groups: Groups, coordinates: Coordinates) -> Figure | None:
    """The action against the state. One run's moves in a plane are drawn as arrows."""
    profiles = {
        label: runs[0]._run_data.profile.drawn() for label, runs in overlaid(groups).items()
    }
    if len(profiles) == 1 and coordinates is None:
        (profile,) = profiles.values()
        layout = profile.layout
        if layout.is_place and (moves := layout.mean_moves(profile.policy, profile.mean_field)):
            return arrows(profile, *moves)
    return policy_curves(profiles, coordinates)
