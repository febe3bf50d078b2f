"""A figure's panels, its legend and its caption."""

from collections.abc import Callable
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from egta.reports.ticks import wrapped

MOST_ROWS = 6
LINE_STYLES = ("-", "--", ":", "-.")

Panels = NDArray[Any]  # of `Axes`, (rows, columns)
Lines = dict[str, Artist]  # what a legend shows, by label


def new_grid(
    rows: int, columns: int, width: float, height: float = 2.3, frame: bool = False, **sharing: Any
) -> tuple[Figure, Panels]:
    """Panels of this size in inches. Each has a light grid or, for a heat map, a full `frame`."""
    size = max(width * columns + 0.6, 5.2), height * rows + 0.8  # 5.2 is a column of a paper
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in () if frame else panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, panels


def titled_rows(
    titles: list[str], columns: int, width: float, **sharing: Any
) -> tuple[Figure, Panels]:
    """A row of panels under each of the `titles`."""
    figure, panels = new_grid(len(titles), columns, width, **sharing)
    for title, axes in zip(titles, panels[:, 0], strict=True):
        axes.set_title(title, loc="left", fontsize="medium")
    return figure, panels


def new_panels(
    ylabels: list[str], xlabel: str, width: float = 4, height: float = 2.6
) -> tuple[Figure, list[Axes]]:
    """A panel for each of the `ylabels`, with up to three in a row."""
    columns = 2 if len(ylabels) == 4 else min(len(ylabels), 3)
    figure, panels = new_grid(-(-len(ylabels) // columns), columns, width, height)
    for axes, ylabel in zip(panels.flat, ylabels, strict=False):
        axes.set(xlabel=xlabel, ylabel=wrapped(ylabel))
    for axes in panels.flat[len(ylabels) :]:
        axes.remove()
    return figure, figure.axes


def align_alike(figure: Figure, key: Callable[[Axes], object]) -> None:
    """Give the panels that have the same `key` the same vertical range."""
    alike: dict[object, list[Axes]] = {}
    for axes in figure.axes:
        alike.setdefault(key(axes), []).append(axes)
    for panels in alike.values():
        limits = [limit for axes in panels for limit in axes.get_ylim()]
        for axes in panels:
            axes.set_ylim(min(limits), max(limits))


def add_legend(owner: Axes | Figure, lines: Lines, **options: Any) -> None:
    """A legend of the `lines`, even of one whose label begins with `_`, which Matplotlib hides."""
    blanks = [" "] * len(lines)
    legend = owner.legend(lines.values(), blanks, frameon=False, fontsize="small", **options)
    for text, label in zip(legend.get_texts(), lines, strict=True):
        text.set_text(label)


def finished(figure: Figure, caption: str, lines: Lines | None = None) -> Figure:
    """Add its caption, and one legend below all panels if there are several `lines`."""
    if lines and len(lines) > 1:
        fitting = int(9 * figure.get_figwidth()) // (max(map(len, lines)) + 7)
        add_legend(figure, lines, loc="outside lower center", ncols=max(fitting, 1))
    figure.set_label(caption)
    return figure
