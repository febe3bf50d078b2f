"""The few numbers that sum a solution up, for tables and for comparing a game's options."""

from egta.result import Result


def values_by_name(result: Result) -> dict[str, float]:
    """Each population's expected return."""
    values = result.history[-1].get("values", ())
    layout = result._origin.layout
    if len(values) == 1:
        return {"value": values[0]}
    return {f"value of {layout.population_title(i, len(values))}": v for i, v in enumerate(values)}


def headline_numbers(result: Result, with_last: bool = True) -> dict[str, float]:
    """The players' value, and each outcome's mean over time and, `with_last`, its last value."""
    numbers = values_by_name(result)
    for name, series in result.outcomes.items():
        name = f"outcome {name}" if name in numbers else name
        numbers[name] = float(series.mean())
        if with_last and len(series) > 1:
            numbers[f"{name}, last step"] = float(series[-1])
    return numbers
