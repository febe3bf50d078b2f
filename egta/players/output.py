"""The table and the figure of the finite-player check."""

from pathlib import Path

from matplotlib.figure import Figure

from egta.players.regret import FinitePlayerRegret
from egta.reports.axes import new_panels, plain_log_scale
from egta.reports.page import save_figure
from egta.reports.tables import write_csv


def write_estimates(estimates: list[FinitePlayerRegret], regret: float, stem: Path) -> None:
    """Write `stem.csv`, `stem.pdf` and `stem.png`. `regret` is the mean field game's."""
    rows = [
        {
            "players": e.players,
            "gain": e.gain,
            "low": e.low,
            "high": e.high,
            "deviations": "; ".join(e.deviations),
        }
        for e in estimates
    ]
    write_csv(stem.with_suffix(".csv"), rows)
    save_figure(estimates_figure(estimates, regret), stem)


def estimates_figure(estimates: list[FinitePlayerRegret], regret: float) -> Figure:
    """The gain from switching, against the number of players."""
    figure, (axes,) = new_panels(1, "players in each population", "gain from switching")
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
    return figure
