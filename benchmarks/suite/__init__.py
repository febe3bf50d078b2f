"""The benchmarks. Each is a module with these functions, of which the last three are optional.

- `jobs(smoke)` lists its `Job`s, at full size or at a tiny one.
- `tables(runs)` gives Markdown, by the name of its place in docs/benchmarks.md or the README here.
- `figures(runs)` gives Matplotlib figures, by the name of their file in docs/figures.
- `headlines(runs)` gives rows of the README's table.
- `failures(runs, smoke)` yields a message for each result that must be wrong.
"""

import importlib

# They run in this order. The last ones have short jobs, which keep both cores busy to the end.
NAMES = (
    *("sweep", "rl", "budget", "controls", "exploration", "race", "env_games", "particles"),
    *("env_planner", "env_responses", "env_oracles", "master"),
    *("self_play", "charging", "common_noise", "chasing", "textbook", "stationary", "bench_mfg"),
    *("peers", "scale", "sampled", "warm_start", "ablation", "mfglib_games", "loop", "paper"),
)
BENCHMARKS = {name: importlib.import_module(f"{__name__}.{name}") for name in NAMES}
