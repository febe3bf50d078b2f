"""The few numbers that sum a solution up, for tables and for comparing a game's options."""

from collections.abc import Collection

from egta.result import Result
from mfg_envs.inputs.declared import distinct


def values_by_name(result: Result) -> dict[str, float]:
    """Each population's expected return."""
    values = result.history[-1].get("values", ())
    layout = result._run_data.layout
    if len(values) == 1:
        return {"value": values[0]}
    return {f"value of {layout.population_title(i, len(values))}": v for i, v in enumerate(values)}


def headline_numbers(
    result: Result, with_last: bool = True, taken: Collection[str] = ()
) -> dict[str, float]:
    """The players' value, and each outcome's mean over time and, `with_last`, its last value.

    An outcome's name gets a prefix if it is that of a value, or one of the `taken` names.
    """
    values = values_by_name(result)
    numbers = list(values.items())
    for name, series in result.outcomes.items():
        name = f"outcome {name}" if name in values or name in taken else name
        numbers.append((name, float(series.mean())))
        if with_last and len(series) > 1:
            numbers.append((f"{name}, last step", float(series[-1])))
    names = distinct([name for name, _ in numbers], taken)
    return {name: number for name, (_, number) in zip(names, numbers, strict=True)}
