"""Run benchmarks, store their results in benchmarks/results, and fill in the manual."""

import argparse
import tempfile
import time
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness import pages, results
from benchmarks.harness.job import ROOT, Job, is_installed
from benchmarks.harness.scheduler import Outcome, run_jobs
from benchmarks.harness.tables import table
from benchmarks.suite import BENCHMARKS

CACHE = ROOT / "benchmarks" / ".cache"


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the benchmarks; by default all")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--list", action="store_true", help="show each one, and its estimated cost")
    mode.add_argument("--smoke", action="store_true", help="use tiny sizes, and keep nothing")
    mode.add_argument("--render", action="store_true", help="only redo the tables and figures")
    parser.add_argument("--workers", type=int, default=2, help="jobs at once; 2 by default")
    parser.add_argument("--out", type=Path, help="write to this folder, in place of the checkout")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
    if options.workers < 1:
        parser.error("--workers must be at least 1")
    if options.smoke and options.out and options.out.resolve() == ROOT:
        parser.error("--smoke would replace the real results: choose another --out")
    options.names = options.names or list(BENCHMARKS)
    return options


def estimated_seconds(jobs: Sequence[Job]) -> float:
    return sum({job.key: job.seconds for job in jobs}.values())


def _list(names: Sequence[str]) -> None:
    jobs = {name: BENCHMARKS[name].jobs(smoke=False) for name in names}
    rows = [
        [name, len(listed), estimated_seconds(listed), BENCHMARKS[name].__doc__.splitlines()[0]]
        for name, listed in jobs.items()
    ]
    every_job = [job for listed in jobs.values() for job in listed]
    count = len({job.key for job in every_job})
    rows.append(["in all", count, estimated_seconds(every_job), "A shared job counts once."])
    print(table(["benchmark", "jobs", "CPU seconds", "what it measures"], rows))


def _publish(
    name: str, jobs: list[Job], outcomes: dict[str, Outcome], source: Any, out: Path, smoke: bool
) -> list[str]:
    """Store and render a benchmark whose jobs have all ended. Return what went wrong."""
    if failed := [job for job in jobs if outcomes[job.key].error]:
        return [f"the job {job} failed" for job in failed]
    path = pages.results_path(out, name)
    results.write(path, jobs, outcomes, source)
    benchmark, runs = BENCHMARKS[name], results.runs_of(results.read(path))
    try:
        pages.write_figures(out, name)
        pages.write_pages(out)
        if not smoke:
            print("", *benchmark.tables(runs).values(), "", sep="\n\n", flush=True)
        return list(benchmark.failures(runs, smoke)) if hasattr(benchmark, "failures") else []
    except Exception:  # the other benchmarks must go on
        return [f"its results are stored, but cannot be shown:\n{traceback.format_exc()}"]


def run(names: Sequence[str], smoke: bool, out: Path, cache: Path, workers: int) -> list[str]:
    """Run these benchmarks, and publish each as soon as it ends. Return what went wrong."""
    source, began = results.provenance(), time.monotonic()
    unfinished, problems = {}, []
    for name in names:
        jobs = BENCHMARKS[name].jobs(smoke)
        peers = {peer for job in jobs for peer in job.peers}
        if missing := ", ".join(sorted(peer for peer in peers if not is_installed(peer))):
            problems.append(f"{name}: not run, since it needs {missing}: install the extra `bench`")
            print(problems[-1], flush=True)
        else:
            unfinished[name] = jobs

    # Benchmarks end one after another. Within each, the longest jobs start first.
    queue = [job for jobs in unfinished.values() for job in sorted(jobs, key=lambda j: -j.seconds)]
    total = len({job.key for job in queue})
    outcomes: dict[str, Outcome] = {}
    for outcome in run_jobs(queue, cache, workers):
        outcomes[outcome.job.key] = outcome
        status = "cached" if outcome.was_cached else f"{outcome.seconds:.1f} s"
        minutes = (time.monotonic() - began) / 60
        progress = f"[{len(outcomes)}/{total}, {minutes:.1f} min]"
        if outcome.error:
            print(f"{progress} FAILED: {outcome.job}\n{outcome.error}", flush=True)
        else:
            print(f"{progress} {status}: {outcome.job}", flush=True)
        for name, jobs in list(unfinished.items()):
            if all(job.key in outcomes for job in jobs):
                del unfinished[name]
                found = _publish(name, jobs, outcomes, source, out, smoke)
                problems += [f"{name}: {problem}" for problem in found]
                print(f"== {name}: {'FAILED' if found else 'done'}", *found, sep="\n", flush=True)
    return problems


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    if options.list:
        _list(options.names)
        return 0
    if options.render:
        out = options.out or ROOT
        for name in set(options.names) & set(pages.stored_results(out)):
            pages.write_figures(out, name)
        pages.write_pages(out)
        return 0
    with tempfile.TemporaryDirectory() as scratch:
        out = options.out or (Path(scratch) if options.smoke else ROOT)
        cache = Path(scratch, "cache") if options.smoke else CACHE
        try:
            problems = run(options.names, options.smoke, out, cache, options.workers)
        except KeyboardInterrupt:
            print("\nStopped. At full size, the same command goes on from the finished jobs.")
            return 130
    print("\nFAILED" if problems else "\nAll chosen benchmarks ran.", *problems, sep="\n")
    return int(bool(problems))
