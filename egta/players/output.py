"""The table and the figure of the finite-player check."""

from pathlib import Path

from egta.players.regret import FinitePlayerRegret
from egta.reports.page import save_figure
from egta.reports.panels import new_panels
from egta.reports.tables import write_csv
from egta.reports.ticks import plain_log_scale


def write_estimates(estimates: list[FinitePlayerRegret], regret: float, stem: Path) -> None:
    """Write the table `stem.csv`, and a figure of the gain against the number of players.

    The figure is `stem.pdf` and `stem.png`. `regret` is the mean field game's regret.
    """
    rows = [
        {key: getattr(estimate, key) for key in ("players", "gain", "low", "high")}
        | {"deviations": "; ".join(estimate.deviations)}
        for estimate in estimates
    ]
    write_csv(stem.with_suffix(".csv"), rows)
    figure, (axes,) = new_panels(["gain from switching"], "players in each population")
    axes.errorbar(
        [e.players for e in estimates],
        [e.gain for e in estimates],
        [e.high - e.gain for e in estimates],
        marker="o",
        capsize=3,
        label="lower bound on regret, with 95% interval",
    )
    axes.axhline(regret, color="0.4", linestyle="--", label="regret in the mean field game")
    plain_log_scale(axes, "x")
    if regret > 0 and all(e.low > 0 for e in estimates):
        plain_log_scale(axes)
    axes.legend(frameon=False, fontsize="small")
    save_figure(figure, stem)
