"""The default solve on textbook models from economics and epidemiology, with the exact oracle."""

from benchmarks.harness.job import Job
from benchmarks.harness.results import Run, Runs
from benchmarks.harness.tables import table
from benchmarks.measures import ablation
from benchmarks.textbook import MODELS

# Each mechanism's patch, and the model and set of parameters on which it is turned off.
MECHANISMS = [
    ("Newton's method", "newton", "Vickrey's bottleneck", 0),
    ("Newton's method", "newton first", "Huggett's economy", 0),
    ("its pivoting by Lemke's algorithm", "lemke", "Vickrey's bottleneck", 0),
    ("its implicit steps", "implicit steps", "Vickrey's bottleneck", 0),
    ("keeping the support of its solution", "kept columns", "Vickrey's bottleneck", 0),
    ("the weight of empty states", "empty states", "Huggett's economy", 0),
    ("direct descent", "descent", "an SIS epidemic", 1),
]


def _job(model: str, index: int, smoke: bool, label: str = "", **more: str) -> Job:
    _, iterations, sets = MODELS[model]
    arguments = {"model": model, "options": sets[index], "iterations": 1 if smoke else iterations}
    return Job(ablation.textbook, arguments | more, 12, label)


def jobs(smoke: bool) -> list[Job]:
    mechanisms = MECHANISMS[:1] if smoke else MECHANISMS
    cases = [(model, k) for model, (_, _, sets) in MODELS.items() for k in range(len(sets))]
    listed = [_job(model, k, smoke) for model, k in (cases[:1] if smoke else cases)]
    return listed + [_job(m, k, smoke, label, patch=patch) for label, patch, m, k in mechanisms]


def _options(run: Run) -> str:
    return ", ".join(f"{name} {value}" for name, value in run["options"].items()) or "the defaults"


def tables(runs: Runs) -> dict[str, str]:
    whole = runs.where(patch=None)
    keys = ("start", "regret", "status", "last_iteration", "seconds")
    rows = [[run["model"], _options(run), *(run[key] for key in keys)] for run in whole]
    columns = ["model", "parameters", "start", "regret", "status", "iterations", "CPU seconds"]
    parts = [
        [
            run["label"],
            run["model"],
            *(
                each[key]
                for key in ("regret", "last_iteration")
                for each in (whole.one(model=run["model"], options=run["options"]), run)
            ),
        ]
        for run in runs
        if run["label"]
    ]
    compared = ["regret with it", "without it", "iterations with it", "without it"]
    return {
        "sets": table(columns, rows),
        "parts": table(["mechanism", "model", *compared], parts),
    }
