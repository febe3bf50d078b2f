"""How every figure's axes and text look."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mfg_envs.inputs.checks import Floats

FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
FAN_NOTE = "The bands hold the middle 50% and 90%"
MOST_BARS = 20
LINE_STYLES = ("-", "--", ":", "-.")


def plain_frame(axes: Axes) -> None:
    """A light grid, and no frame at the top or the right."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def new_grid(rows: int, columns: int, width: float = 2.6, **options: Any) -> tuple[Figure, Any]:
    """Panels (rows, columns) for curves, each `width` inches wide."""
    size = max(width * columns + 0.6, 5.2), 2.3 * rows + 0.8
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in panels.flat:
        plain_frame(axes)
    return figure, panels


def align_alike(figure: Figure, key: Callable[[Axes], object]) -> None:
    """Give the panels that have the same `key` the same vertical range."""
    alike: dict[object, list[Axes]] = {}
    for axes in figure.axes:
        alike.setdefault(key(axes), []).append(axes)
    for panels in alike.values():
        limits = [limit for axes in panels for limit in axes.get_ylim()]
        for axes in panels:
            axes.set_ylim(min(limits), max(limits))


def shared_legend(figure: Figure, lines: Mapping[str, Any]) -> None:
    """One legend below all panels, if there are several `lines` to tell apart."""
    if len(lines) > 1:
        fitting = int(9 * figure.get_figwidth()) // (max(map(len, lines)) + 7)
        legend = figure.legend(
            lines.values(),
            [" "] * len(lines),
            loc="outside lower center",
            ncols=max(min(len(lines), fitting), 1),
            frameon=False,
            fontsize="small",
        )
        for text, label in zip(legend.get_texts(), lines, strict=True):  # `_` would hide a label
            text.set_text(label)


def wrapped(text: str, width: int = 28) -> str:
    """A user's name, on as many lines as an axis needs."""
    return "\n".join(textwrap.wrap(text, width, max_lines=3, placeholder="..."))


def name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Label the whole numbers of `axis` with these names."""
    axis.set_major_locator(MaxNLocator(integer=True, nbins=4))
    axis.set_major_formatter(
        FuncFormatter(lambda k, _: wrapped(names[round(k)], 12) if 0 <= k < len(names) else "")
    )


def name_bars(axes: Axes, names: Sequence[str]) -> None:
    """Put its name under each bar."""
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 40 else {}
    axes.set_xticks(range(len(names)), [wrapped(name, 20) for name in names], **slant)


def draw_fan(axes: Axes, quantiles: Floats, colour: str = "C0") -> None:
    """Bands over time from the `FAN` quantiles (level, times), without their median."""
    for low, high in ((0, -1), (1, -2)):
        axes.fill_between(
            range(quantiles.shape[1]), *quantiles[[low, high]], color=colour, alpha=0.2, linewidth=0
        )


def new_panels(count: int, xlabel: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    """Panels for curves, up to three in a row. A single one fits a column of a paper."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(
        figsize=(5.2 if count == 1 else 4.2 * columns, 3.4 * rows), layout="constrained"
    )
    panels = [
        figure.add_subplot(rows, columns, k + 1, xlabel=xlabel, ylabel=ylabel) for k in range(count)
    ]
    for axes in panels:
        plain_frame(axes)
    return figure, panels


def plain_number(value: float, _: object = None) -> str:
    """A tick label, such as 0.4, 20,000, 2M or 1e-07."""
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M")):
        if size <= abs(value) < 1e15:
            return f"{value / size:g}{suffix}"
    return f"{value:,g}"


def whole_ticks(*axes: Axis) -> None:
    """Tick at whole numbers only."""
    for axis in axes:
        axis.set_major_locator(MaxNLocator(integer=True, nbins=6))
        axis.set_major_formatter(FuncFormatter(plain_number))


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
    axis.set_major_formatter(FuncFormatter(plain_number))
    axis.set_minor_formatter(NullFormatter())
