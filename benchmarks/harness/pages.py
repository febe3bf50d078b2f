"""Fills the marked parts of the manual and the README from stored results. It runs no job.

A part lies between the lines `<!-- begin NAME -->` and `<!-- end -->`. NAME is `headlines`,
`sources`, or a benchmark's name and one of its tables, as in `rl.regret`.
"""

import re
from pathlib import Path
from typing import Any

from benchmarks.harness import results
from benchmarks.harness.job import ROOT
from benchmarks.harness.tables import table
from benchmarks.suite import BENCHMARKS

PAGES = ("README.md", "docs/benchmarks.md", "benchmarks/README.md")
PART = re.compile(r"<!-- begin (\S+) -->\n.*?<!-- end -->", re.DOTALL)


def results_path(root: Path, name: str) -> Path:
    return root / "benchmarks" / "results" / f"{name}.json"


def stored_results(root: Path) -> dict[str, dict[str, Any]]:
    """The results under `root`, of each benchmark that has any."""
    paths = {name: results_path(root, name) for name in BENCHMARKS}
    return {name: results.read(path) for name, path in paths.items() if path.exists()}


def _sources(stored: dict[str, dict[str, Any]]) -> str:
    """A row for each commit and machine that results come from."""
    names: dict[tuple[str, str], list[str]] = {}
    for name, found in stored.items():
        commit = (found["commit"] or "unknown")[:7] + ", with changes" * found["dirty"]
        machine = "{processor}, {cores} cores, {system}".format(**found["machine"])
        machine += f", Python {found['versions']['python']}"
        names.setdefault((commit, machine), []).append(name)
    rows = []
    for source, group in names.items():
        seconds = sum(job["seconds"] for name in group for job in stored[name]["jobs"])
        listed = "all" if len(group) == len(BENCHMARKS) else ", ".join(f"`{n}`" for n in group)
        rows.append([listed, *source, seconds / 60])
    return table(["benchmarks", "commit", "machine", "CPU minutes"], rows)


def rendered(root: Path) -> dict[str, str]:
    """The text of each of this checkout's pages, filled from the results under `root`."""
    stored = stored_results(root)
    parts, headlines = {"sources": _sources(stored)}, []
    for name, found in stored.items():
        benchmark, runs = BENCHMARKS[name], results.runs_of(found)
        parts |= {f"{name}.{key}": text for key, text in benchmark.tables(runs).items()}
        headlines += benchmark.headlines(runs) if hasattr(benchmark, "headlines") else []
    parts["headlines"] = table(["what is measured", "result"], headlines)

    def fill(match: re.Match[str]) -> str:
        name = match[1].partition(".")[0]
        if name in BENCHMARKS and name not in stored:
            text = f"There are no results yet: run `python -m benchmarks {name}`."
        else:
            text = parts.pop(match[1])
        return f"<!-- begin {match[1]} -->\n\n{text}\n\n<!-- end -->"

    pages = {page: PART.sub(fill, (ROOT / page).read_text("utf-8")) for page in PAGES}
    if parts:
        raise ValueError(f"no page has a place for {', '.join(parts)}")
    return pages


def write_pages(root: Path) -> None:
    for page, text in rendered(root).items():
        (root / page).parent.mkdir(parents=True, exist_ok=True)
        (root / page).write_text(text, "utf-8")


def write_figures(root: Path, name: str) -> None:
    """Draw any figures of one benchmark, from its results under `root`."""
    benchmark, folder = BENCHMARKS[name], root / "docs" / "figures"
    if hasattr(benchmark, "figures"):
        folder.mkdir(parents=True, exist_ok=True)
        runs = results.runs_of(results.read(results_path(root, name)))
        for stem, figure in benchmark.figures(runs).items():
            figure.savefig(folder / f"{stem}.png", dpi=110)
