"""Self-contained HTML reports, and their figures as files."""

from __future__ import annotations

import base64
import io
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from egta.history import RECENT_ITERATIONS, Row, column, is_estimate, is_master
from egta.reports.groups import Groups, Runs, all_runs, group
from egta.reports.tables import band_name, headline_numbers, headline_ranges, median_interval
from egta.result import Result
from egta.runs.folder import RunFolder
from egta.runs.storage import make_folder, write_bytes
from egta.settings.config import Table, flatten
from mfg_envs.names import lookup
from mfg_envs.validation import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from egta.reports.drawing import Coordinates

_HEADLINES = 20  # rows
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1100px; margin: 2em auto;
  padding: 0 1em; background: #fff }
h1, td { overflow-wrap: anywhere }
main { display: flex; flex-wrap: wrap; gap: 1.5em; margin: 1.5em 0 }
figure { margin: 0; max-width: 100% } img { max-width: 100% }
figcaption { color: #555; font-size: 13px; max-width: 520px }
table { border-collapse: collapse; margin-bottom: 1.5em }
th, td { text-align: left; vertical-align: top; padding: .25em 1.2em .25em 0;
  border-bottom: 1px solid #ddd }
td { white-space: pre-wrap; font-family: ui-monospace, monospace; font-size: 13px }
"""


def plot(runs: Runs, kind: str = "regret", *, coordinates: Coordinates = None) -> Figure:
    """One figure of a report, as a Matplotlib `Figure`. Its `get_label()` is its caption.

    Args:
        runs: a `Result` or a run folder, a list of them, or a dict from labels to either. Runs
            under one label, and saved runs that differ only in seed, show as their median.
        kind: "regret" by iteration, by env "steps" or by "time"; "capture", "queries" or
            "distance"; "outcomes" or "policy"; for one run, also "crowd", "flows" or "weights";
            for runs that differ in an option of the game, "sweep"; for master policies, "held-out"
            or "spread".
        coordinates: the names or numbers of the state's coordinates that "crowd" or "policy" draws.
    """
    from egta.reports.figures import FIGURES

    drawn = FIGURES[lookup(kind, FIGURES, "plot")]
    if coordinates is not None and not drawn.takes_coordinates:
        raise InputError(f'coordinates are for the plots "crowd" and "policy", not for {kind}')
    figure = drawn(group(runs), coordinates)
    if figure is None:
        raise InputError(f"there is no {kind} plot for these runs: it needs {drawn.needs}")
    # Without this, a notebook draws a figure only once pyplot has made one.
    figure._repr_png_ = partial(_render, figure, "png", 100)  # type: ignore[attr-defined]
    return figure


def _pictures(groups: Groups, folder: Path | None, coordinates: Coordinates) -> str:
    """The HTML of all figures, and of any animation. They are also saved in `folder`, if given."""
    from egta.reports.distributions import animate
    from egta.reports.figures import FIGURES, adds_nothing

    runs = all_runs(groups)
    parts = {}
    for name, kind in FIGURES.items():
        figure = None if adds_nothing(name, runs) else kind(groups, coordinates)
        if figure is None:
            continue
        if folder:
            save_figure(figure, folder / name)
        width = round(100 * figure.get_figwidth())
        caption = str(figure.get_label())
        parts[name] = _figure(name, "png", _render(figure, "png", 150), width, caption)
    if len(runs) == 1 and (animation := animate(runs[0])):
        parts["crowd"] += _figure("animation", "gif", *animation, "The players' places over time.")
        if folder:
            write_bytes(folder / "crowd.gif", animation[0])
    return "\n".join(parts.values())


def _figure(name: str, file_format: str, data: bytes, width: int, caption: str) -> str:
    return (
        f'<figure><img alt="{name}" width="{width}" '
        f'src="data:image/{file_format};base64,{base64.b64encode(data).decode()}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _render(figure: Figure, file_format: str, dpi: int) -> bytes:
    import matplotlib

    buffer = io.BytesIO()
    # Publishers refuse Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format=file_format, dpi=dpi)
    return buffer.getvalue()


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem.pdf` and `stem.png`."""
    for file_format in ("pdf", "png"):
        write_bytes(stem.with_name(f"{stem.name}.{file_format}"), _render(figure, file_format, 300))


def _table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(f"<th>{escape(title)}</th>" for title in head)]
    lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _median_and_interval(rows: list[Row], key: str, spec: str) -> str:
    values = np.array(column(rows, key), dtype=float)
    if np.isnan(values).any():  # a key that some row lacks
        return ""
    numbers = np.median(values), *median_interval(values)
    median, low, high = (format(number, spec) for number in numbers)
    return median if low == high else f"{median}\n({low} to {high})"


def _totals(members: list[Result]) -> dict[str, str]:
    """A group's cells in the page's first table, under their headings."""
    firsts = [result.history[0] for result in members]
    lasts = [result.history[-1] for result in members]
    solutions = [result._row for result in members]
    row = solutions[0]
    note = "\n(estimate)" if is_estimate(row) else ""
    statuses = Counter(result.status for result in members)
    counted = [f"{count} {status}" for status, count in statuses.items()]
    totals = {
        "status": "\n".join(counted if len(statuses) > 1 else statuses),
        "iterations": _median_and_interval(lasts, "iteration", ",.0f"),
        "first regret": _median_and_interval(firsts, "regret", ".4g") + note,
        "final regret": _median_and_interval(solutions, "regret", ".4g") + note,
        "utility queries": _median_and_interval(lasts, "utility_queries", ",.0f"),
        "env steps": _median_and_interval(lasts, "env_steps", ",.0f"),
        "simulator steps": _median_and_interval(lasts, "simulator_steps", ",.0f"),
        "seconds": _median_and_interval(lasts, "seconds", ",.1f"),
    }
    if firsts[0].get("judged") is False:
        totals["first regret"] += "\n(not judged)"
    if is_master(row):
        mean = _median_and_interval(solutions, "held_out_regret", ".4g")
        totals["final regret"] += f"\nheld out: {mean}"
    if is_estimate(row) and len(members) == 1:
        totals["final regret"] += f"\n95%: {row['regret_low']:.3g} to {row['regret_high']:.3g}"
    return totals


def _distinct(values: list[object]) -> str:
    return ", ".join(dict.fromkeys(map(str, values)))


def _median(values: list[float]) -> str:
    return f"{np.median(values):.4g}" if values else ""


def _rows(
    groups: Groups, table_of: Callable[[Result], Table], cell: Callable[..., str] = _distinct
) -> list[list[str]]:
    """A row for each key of the runs' tables, with a `cell` made of each group's values."""
    columns = [list(map(table_of, members)) for members in groups.values()]
    keys = (key for table in chain(*columns) for key in table if table[key] is not None)
    return [
        [key, *(cell([table[key] for table in tables if key in table]) for tables in columns)]
        for key in dict.fromkeys(keys)
    ]


def _effective_settings(result: Result) -> Table:
    """A run's settings, without any that have no effect on it."""
    settings = flatten(result._run_data.settings)
    idle = set(result._run_data.no_effect)
    if not settings.get("reference"):
        idle.add("reference")
    return {key: value for key, value in settings.items() if key not in idle}


def _headlines(groups: Groups) -> str:
    """A table of the players' value and of the game's own outcomes, as each group's median."""
    runs = all_runs(groups)
    rows = _rows(groups, partial(headline_numbers, with_last=False), _median)
    has_time = any(len(series) > 1 for series in runs[0].outcomes.values())
    if has_time and not any(run._run_data.profile.outcomes for run in runs):
        rows = [row for row in rows if row[0].startswith("value")]
    outcomes = "outcomes averaged over time" if has_time else "outcomes"
    head = [f"expected return (value), and {outcomes}"]
    head += groups if len(groups) > 1 else [""]
    if len(runs) == 1 and len(runs[0]._run_data.profile.earlier_outcomes) + 1 == RECENT_ITERATIONS:
        end = runs[0].iteration
        head.append(f"range over the last {RECENT_ITERATIONS} iterations, up to iteration {end}")
        ranges = {name: "{:.6g} to {:.6g}".format(*ends) for name, ends in headline_ranges(*runs)}
        rows = [[*row, ranges[row[0]]] for row in rows]
    return _table(head, rows[:_HEADLINES])


def _page(groups: Groups, figures: Path | None = None, coordinates: Coordinates = None) -> bytes:
    """The report. Its figures are also saved in the folder `figures`, if that is given."""
    runs = all_runs(groups)
    title = runs[0]._run_data.label if len(runs) == 1 else f"Comparison of {len(runs)} runs"
    totals = {label: _totals(members) for label, members in groups.items()}
    headings = next(iter(totals.values()))
    names = ["runs", *("\n".join(r._run_data.label for r in m) for m in groups.values())]
    hyperparameters = _rows(groups, lambda run: flatten(run._run_data.hyperparameters))
    oracle = f"<h2>The oracle's hyperparameters</h2>\n{_table(['', *groups], hyperparameters)}"
    notes = "".join(
        f"<p>{count} runs that go together are shown as their median. Brackets, and the bands of "
        f"curves, are their {band_name(count)}.</p>"
        for count in sorted(set(map(len, groups.values())) - {1})
    )
    for note in dict.fromkeys(run._run_data.profile.regret_note for run in runs):
        notes += f"<p>{escape(note, quote=False)}</p>" if note else ""
    for run in runs:
        data = run._run_data
        which = f"The solution shown is that of iteration {run.iteration}, of least regret."
        about_row = which if run.iteration < len(run.history) - 1 else None
        for advice in filter(None, (about_row, run._advice(), data.profile.caveat())):
            notes += f"<p><strong>{escape(data.label)}:</strong> {escape(advice)}</p>"
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1>
{_table(["", *headings], [[label, *cells.values()] for label, cells in totals.items()])}{notes}
{_headlines(groups)}
<main>{_pictures(groups, figures, coordinates)}</main>
<h2>Settings</h2>
{_table(["", *groups], [names, *_rows(groups, _effective_settings)])}
{oracle if hyperparameters else ""}
</body></html>
""".encode(errors="replace")


def write_run_report(result: Result, path: Path) -> None:
    write_bytes(path, _page(group(result)))


def write_report(
    runs: Runs, out: str | os.PathLike[str], *, coordinates: Coordinates = None
) -> Path:
    """Write `out/report.html`, and each figure as PDF and PNG in `out/figures`.

    `runs` and `coordinates` are as for `plot`. Returns the page's path.
    """
    groups = group(runs)
    folder = RunFolder(out)
    sources = {result._run_data.folder for result in all_runs(groups)}
    if folder.history.exists() and sources != {folder.path.resolve()}:
        raise InputError(f"{out} is a run folder, with a report of its own: choose another --out")
    make_folder(folder.path / "figures")
    write_bytes(folder.report, _page(groups, folder.path / "figures", coordinates))
    return folder.report
