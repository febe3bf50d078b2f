"""The benchmarks: `python -m benchmarks --help`. docs/benchmarks.md shows their results.

- `suite/` has a module for each benchmark. It lists its jobs, and presents their results.
- `measures/` has the functions that jobs call, with `games.py` and `truth.py` behind them. A change
  to one of these makes its cached jobs run again. A change to tables or figures does not.
- `harness/` runs and caches jobs, stores results, and fills in the manual.
"""
