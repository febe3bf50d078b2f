"""The ticks of an axis, and the names on it."""

import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

MOST_BARS = 20


def wrapped(text: str, width: int = 28) -> str:
    """A user's name, on as many lines as an axis needs."""
    return "\n".join(textwrap.wrap(text, width, max_lines=3, placeholder="..."))


def name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Label the whole numbers of `axis` with these names."""
    axis.set_major_locator(MaxNLocator(integer=True, nbins=4))
    axis.set_major_formatter(
        lambda k, _: wrapped(names[round(k)], 12) if 0 <= k < len(names) else ""
    )


def name_bars(axes: Axes, names: Sequence[str]) -> None:
    """Put its name under each bar."""
    angle, side = (45, "right") if sum(map(len, names)) > 40 else (0, "center")
    labels = [wrapped(name, 20) for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=angle, ha=side)


def plain_number(value: float, _: object = None) -> str:
    """A tick label, such as 0.4, 20,000, 2M or 1e-07."""
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M")):
        if size <= abs(value) < 1e15:
            return f"{value / size:g}{suffix}"
    return f"{value:,g}"


def whole_ticks(axis: Axis) -> None:
    """Tick at whole numbers only."""
    axis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    axis.set_major_formatter(plain_number)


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
    axis.set_major_formatter(plain_number)
    axis.set_minor_formatter(NullFormatter())
