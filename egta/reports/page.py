"""Self-contained HTML reports, and their figures as files."""

import base64
import io
import os
import statistics
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egta.reports.groups import Groups, Runs, group
from egta.result import Origin, Result
from egta.runs.folder import RunFolder
from egta.runs.storage import make_folder, write_bytes
from egta.settings.config import flatten
from mfg_envs.inputs.checks import InputError
from mfg_envs.inputs.names import lookup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAPTIONS = {
    "regret": "Regret, by exact dynamic programming, summed over populations.",
    "queries": "Utility queries made by the meta-solver.",
    "capture": "Oracle capture: 1 is a perfect best response, 0 no better than the crowd.",
    "distance": "Mean total-variation distance of the mean field from the reference equilibrium's.",
    "weights": "The mixture's weights over iterations. Strategy 0 is the uniform policy.",
    "crowd": "The crowd over time, at the last iteration.",
}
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


def plot(runs: Runs, kind: str = "regret") -> "Figure":
    """One figure of a report, as a Matplotlib `Figure`.

    Args:
        runs: a `Result` or a run folder, a list of them, or a dict from labels to either. Runs
            under one label, and saved runs that differ only in seed, show as median and range.
        kind: "regret", "queries", "capture" or "distance"; for one run, also "weights" or "crowd".
    """
    from egta.reports.figures import FIGURES

    figure = FIGURES[lookup(kind, FIGURES, "plot")](group(runs))
    if figure is None:
        raise InputError(f"there is no {kind} plot for these runs")
    return figure


def _draw_all(groups: Groups) -> dict[str, "Figure"]:
    from egta.reports.figures import FIGURES

    return {kind: figure for kind, draw in FIGURES.items() if (figure := draw(groups))}


def _render(figure: "Figure", file_format: str, dpi: int) -> bytes:
    import matplotlib

    buffer = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(buffer, format=file_format, dpi=dpi)
    return buffer.getvalue()


def save_figure(figure: "Figure", stem: Path) -> None:
    """Write `stem.pdf` and `stem.png`."""
    for file_format in ("pdf", "png"):
        write_bytes(stem.with_name(f"{stem.name}.{file_format}"), _render(figure, file_format, 300))


def _table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(f"<th>{escape(title)}</th>" for title in head)]
    lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _typical(members: list[Result], key: str, spec: str) -> str:
    values = [result.history[-1][key] for result in members]
    median, low, high = (format(f(values), spec) for f in (statistics.median, min, max))
    return median if low == high else f"{median}\n({low} to {high})"


def _rows(groups: Groups, table_of: Callable[[Origin], dict[str, Any]]) -> list[list[str]]:
    """For each key, its distinct values in each group."""
    tables = [[flatten(table_of(result._origin)) for result in m] for m in groups.values()]
    keys = dict.fromkeys(k for m in tables for own in m for k, v in own.items() if v is not None)
    return [
        [key, *(", ".join(dict.fromkeys(str(own[key]) for own in m if key in own)) for m in tables)]
        for key in keys
    ]


def _page(groups: Groups, figures: dict[str, "Figure"]) -> bytes:
    results = [result for members in groups.values() for result in members]
    title = results[0]._origin.label if len(results) == 1 else f"Comparison of {len(results)} runs"
    columns = {"iteration": ",.0f", "regret": ".4g", "utility_queries": ",.0f", "env_steps": ",.0f"}
    columns["seconds"] = ",.1f"
    summary = _table(
        ["", "iterations", "final regret", "utility queries", "env steps", "seconds"],
        (
            [label, *(_typical(m, *column) for column in columns.items())]
            for label, m in groups.items()
        ),
    )
    pictures = "\n".join(
        f'<figure><img alt="{kind}" width="{100 * figure.get_figwidth():.0f}" '
        f'src="data:image/png;base64,{base64.b64encode(_render(figure, "png", 150)).decode()}">'
        f"<figcaption>{escape(_CAPTIONS[kind])}</figcaption></figure>"
        for kind, figure in figures.items()
    )
    names = ["runs", *("\n".join(r._origin.label for r in m) for m in groups.values())]
    rows = [names, *_rows(groups, lambda origin: origin.settings)]
    trained = _rows(groups, lambda origin: origin.hyperparameters)
    learner = f"<h2>The oracle's hyperparameters</h2>\n{_table(['', *groups], trained)}"
    note = "<p>Lines are medians of the runs; bands and brackets go from the least to the most.</p>"
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1>
{summary}{note * (len(results) > len(groups))}
<main>{pictures}</main>
<h2>Settings</h2>
{_table(["", *groups], rows)}
{learner if trained else ""}
</body></html>
""".encode(errors="replace")


def write_run_report(result: Result, path: Path) -> None:
    """The page that ends a run."""
    groups = group(result)
    write_bytes(path, _page(groups, _draw_all(groups)))


def write_report(runs: Runs, out: str | os.PathLike[str]) -> Path:
    """Write `out/report.html`, and each figure as PDF and PNG in `out/figures`.

    `runs` is as for `plot`. Returns the page's path.
    """
    groups, folder = group(runs), RunFolder(out)
    sources = {result._origin.folder for members in groups.values() for result in members}
    if folder.history.exists() and sources != {folder.path.resolve()}:
        raise InputError(f"{out} is a run folder, with a report of its own: choose another --out")
    make_folder(folder.path / "figures")
    figures = _draw_all(groups)
    for kind, figure in figures.items():
        save_figure(figure, folder.path / "figures" / kind)
    write_bytes(folder.report, _page(groups, figures))
    return folder.report
