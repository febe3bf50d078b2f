"""The figures that a game's author cares about, such as a price or the share infected."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.inputs.checks import Floats, InputError, brief, floats

MAX_OUTCOMES = 1000

CrowdT = TypeVar("CrowdT")


def _numbers(given: object, t: int) -> dict[str, float]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(
            f"outcomes at time {t} must give a dict from names to numbers, not {brief(given)}"
        )
    if len(given) > MAX_OUTCOMES:
        raise InputError(f"outcomes gives {len(given):,} numbers; the limit is {MAX_OUTCOMES:,}")
    numbers = {}
    for name, value in given.items():
        what = f"the outcome {brief(name)} at time {t}"
        array = floats(value, what)
        if array.size != 1:
            raise InputError(f"{what} must be one number, and has shape {array.shape}")
        if not math.isfinite(array.item()):
            raise InputError(f"{what} is NaN or infinite")
        numbers[name] = array.item()
    return numbers


def _stacked(rows: Sequence[Mapping[str, ArrayLike]], where: str) -> dict[str, Floats]:
    """Stack the `rows` by name. `where` says in an error message what a row stands for."""
    for k, row in enumerate(rows):
        if row.keys() != rows[0].keys():
            name = brief(min(row.keys() ^ rows[0].keys()))
            raise InputError(f"outcomes gives {name} {where} 0 and {k}")
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def outcomes_by_scenario(
    scenarios: Iterable[tuple[Callable[[int, CrowdT], object] | None, Iterable[CrowdT]]],
) -> dict[str, Floats]:
    """From each scenario's `outcomes` and its crowds over time, return a table (S, T) for each."""
    series = []
    for outcomes, crowds in scenarios:
        rows = [_numbers(outcomes(t, c), t) for t, c in enumerate(crowds)] if outcomes else [{}]
        series.append(_stacked(rows, "at only one of the times"))
    return _stacked(series, "in only one of the scenarios")
