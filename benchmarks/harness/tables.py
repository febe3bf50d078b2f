"""Numbers and tables in Markdown."""

import statistics
from collections.abc import Iterable, Sequence

import numpy as np

ROUNDING_LEVEL = 1e-9


def number(value: float) -> str:
    """Two significant digits, or all digits before the point. An integer is given in full."""
    if isinstance(value, int) or abs(value) >= 99.5 or value == 0:
        return f"{value:,.0f}"
    if abs(value) < ROUNDING_LEVEL:
        return "under 1e-9"
    if abs(value) < 1e-6:
        return f"{value:.1e}"
    decimals = 1 - int(np.floor(np.log10(abs(float(f"{value:.1e}")))))
    return f"{value:.{decimals}f}"


def spread(values: Sequence[float]) -> str:
    """The median, followed by the range if there are several values."""
    median = number(statistics.median(values))
    if len(values) == 1:
        return median
    return f"{median} ({number(min(values))} to {number(max(values))})"


def table(columns: Sequence[str], rows: Iterable[Sequence[str | float]]) -> str:
    lines = [f"| {' | '.join(columns)} |", "|" + "---|" * len(columns)]
    for row in rows:
        if len(row) != len(columns):
            raise ValueError(f"the row {row} does not fit the columns {columns}")
        cells = [cell if isinstance(cell, str) else number(cell) for cell in row]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
