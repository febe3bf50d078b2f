"""The few numbers that sum a solution up, for tables and for comparing a game's options."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from egta.history import RECENT_ITERATIONS
from egta.result import Result
from mfg_envs.inputs.declared import distinct


def by_population(result: Result, name: str, numbers: Sequence[float]) -> dict[str, float]:
    """Each population's number, under a key such as "value of foxes", or `name` if it is alone."""
    if len(numbers) == 1:
        return {name: numbers[0]}
    title = result._run_data.layout.population_title
    return {f"{name} of {title(i, len(numbers))}": number for i, number in enumerate(numbers)}


def headline_numbers(
    result: Result, with_last: bool = True, taken: Collection[str] = ()
) -> dict[str, float]:
    """The players' value, and each outcome's mean over time and, `with_last`, its last value.

    An outcome's name gets a prefix if it clashes with a value's name or with a `taken` name.
    """
    values = by_population(result, "value", result.history[-1].get("values", ()))
    if "residual" in result.history[-1]:  # the direct solver's results are compared by it
        values["welfare"] = result.welfare
    numbers = list(values.items())
    for name, series in result.outcomes.items():
        name = f"outcome {name}" if name in values or name in taken else name
        numbers.append((name, float(series.mean())))
        if with_last and len(series) > 1:
            numbers.append((f"{name}, last step", float(series[-1])))
    names = distinct([name for name, _ in numbers], taken)
    return {name: number for name, (_, number) in zip(names, numbers, strict=True)}


def headline_ranges(result: Result) -> Iterator[tuple[str, tuple[float, float]]]:
    """The least and greatest of each headline number over the last few iterations.

    The names are those of `headline_numbers` without the last step's.
    """
    recent_values = [
        row["values"] for row in result.history[-RECENT_ITERATIONS:] if "values" in row
    ]
    series = list(np.transpose(recent_values))
    series += [table.mean(axis=1) for table in result._run_data.profile.recent_outcomes().values()]
    ranges = [(float(numbers.min()), float(numbers.max())) for numbers in series]
    return zip(headline_numbers(result, with_last=False), ranges, strict=True)
