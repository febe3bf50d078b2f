"""What the benchmarks' figures share."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.harness.results import Runs


def panels(
    titles: Sequence[str], x_label: str, y_label: str, columns: int = 4
) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each title. The y axes are logarithmic."""
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    size = max(3.2 * columns, 6), max(2.5 * rows + 0.8, 3.8)
    figure = Figure(figsize=size, layout="constrained")
    for place, title in enumerate(titles, start=1):
        axes = figure.add_subplot(rows, columns, place, title=title, yscale="log")
        axes.spines[["top", "right"]].set_visible(False)
        axes.xaxis.get_major_locator().set_params(integer=True, nbins=5)
        axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
    figure.supxlabel(x_label, fontsize="medium")
    figure.supylabel(y_label, fontsize="medium")
    return figure, figure.axes


def draw(axes: Axes, runs: Runs, x: str, y: str, label: str, style: str) -> None:
    """A line for the curve of each run. A point that a logarithmic axis cannot show is left out."""
    for curve in runs.values("curve"):
        heights = [height or math.nan for height in curve[y]]
        axes.plot(curve[x], heights, style, label=label, linewidth=1.2, markersize=4)


def add_legend(figure: Figure) -> Figure:
    """Put one entry for each label above the panels, where it covers no curve."""
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4, frameon=False)
    return figure
