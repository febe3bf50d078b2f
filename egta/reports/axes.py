"""How every figure's axes and text look."""

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter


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
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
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
