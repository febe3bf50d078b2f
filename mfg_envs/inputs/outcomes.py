"""The figures that a game's author cares about, such as a price or the share infected."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError, brief, floats

MAX_OUTCOMES = 1000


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


def _over_time(
    outcomes: Callable[[int, Any], object] | None, crowds: Iterable[Any]
) -> dict[str, Floats]:
    """Call a game's `outcomes` on the crowd of each time, and return a series (T,) for each."""
    if outcomes is None:
        return {}
    by_time = [_numbers(outcomes(t, crowd), t) for t, crowd in enumerate(crowds)]
    for t, numbers in enumerate(by_time):
        if numbers.keys() != by_time[0].keys():
            name = brief(min(numbers.keys() ^ by_time[0].keys()))
            raise InputError(f"outcomes gives {name} at only one of the times 0 and {t}")
    return {name: np.array([numbers[name] for numbers in by_time]) for name in by_time[0]}


def outcomes_by_scenario(scenarios: Iterable[tuple[Any, Iterable[Any]]]) -> dict[str, Floats]:
    """From each scenario's `outcomes` and its crowds over time, return a table (S, T) for each."""
    series = [_over_time(*scenario) for scenario in scenarios]
    for s, own in enumerate(series):
        if own.keys() != series[0].keys():
            name = brief(min(own.keys() ^ series[0].keys()))
            raise InputError(f"outcomes gives {name} in only one of the scenarios 0 and {s}")
    return {name: np.array([own[name] for own in series]) for name in series[0]}
