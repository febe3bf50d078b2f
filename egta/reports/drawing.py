"""What all figures share: panels, legends, captions, ticks, and the coordinates to draw."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from egta.kinds.samples import Sample
from mfg_envs.names import lookup
from mfg_envs.validation import InputError, brief, whole

MOST_ROWS = 6
MOST_BARS = 20
LINE_STYLES = ("-", "--", ":", "-.")
_SHOWN = 3  # coordinates, unless the user chooses

Panels = NDArray[Any]  # of `Axes`, (rows, columns)
Lines = dict[str, Artist]  # what a legend shows, by label
Coordinates = Sequence[int | str] | None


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


def make_text_literal(figure: Figure) -> Figure:
    """Keep Matplotlib from reading a `$` in a user's names as mathematics."""
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    return figure


def finished(figure: Figure, caption: str, lines: Lines | None = None) -> Figure:
    """Add its caption, and one legend below all panels if there are several `lines`."""
    if lines and len(lines) > 1:
        fitting = int(9 * figure.get_figwidth()) // (max(map(len, lines)) + 7)
        add_legend(figure, lines, loc="outside lower center", ncols=max(fitting, 1))
    figure.set_label(caption)
    return figure


def wrapped(text: str, width: int = 28) -> str:
    """A user's name, on as many lines as an axis needs."""
    return textwrap.fill(text, width, max_lines=3, placeholder="...")


def name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Label the whole numbers of `axis` with these names."""
    axis.set_major_locator(MaxNLocator(integer=True, nbins=4))
    axis.set_major_formatter(
        lambda k, _: wrapped(names[round(k)], 12) if 0 <= k < len(names) else ""
    )


def name_bars(axes: Axes, names: Sequence[str]) -> None:
    angle, side = (45, "right") if sum(map(len, names)) > 40 else (0, "center")
    labels = [wrapped(name, 20) for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=angle, ha=side)


def _plain_number(value: float, _: object = None) -> str:
    """A tick label, such as 0.4, 20,000, 2M or 1e-07."""
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M")):
        if size <= abs(value) < 1e15:
            return f"{value / size:g}{suffix}"
    return f"{value:,g}"


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    axis.set_major_formatter(_plain_number)


def plain_log_scale(axes: Axes, which: str = "y") -> None:
    """A log axis with plain labels, enough of them however short it is. Call it after drawing."""
    axis = axes.yaxis if which == "y" else axes.xaxis
    set_scale = axes.set_yscale if which == "y" else axes.set_xscale
    set_scale("log", nonpositive="mask")
    low, high = axis.get_view_interval()
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(nbins=5))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(_plain_number)
    axis.set_minor_formatter(NullFormatter())


def chosen_coordinates(sample: Sample, coordinates: Coordinates) -> list[int]:
    """The indices of the user's `coordinates`, which are names or numbers; or of the first few."""
    titles = sample.state_titles
    if coordinates is None:
        return list(range(min(len(titles), _SHOWN)))
    listed = [coordinates] if isinstance(coordinates, str | int) else coordinates
    if not isinstance(listed, Sequence) or not listed:
        raise InputError(f"coordinates must list names or numbers, not {brief(coordinates)}")
    indices = []
    for entry in listed:
        if isinstance(entry, str) and (entry in titles or not entry.isdecimal()):
            indices.append(titles.index(lookup(entry, titles, "coordinate")))
        else:
            number = int(entry) if isinstance(entry, str) else entry
            indices.append(whole(number, "a coordinate", 0, len(titles) - 1))
    return list(dict.fromkeys(indices))


def omitted_note(sample: Sample, shown: list[int]) -> str:
    """A sentence for a caption, if the state has further coordinates."""
    count = len(sample.state_titles)
    if len(shown) == count:
        return ""
    return f" It shows {len(shown)} of {count} coordinates: choose others with --coordinates."
