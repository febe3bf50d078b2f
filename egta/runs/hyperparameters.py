"""What config.json records of how a run's components were set, and whether that has changed."""

from collections.abc import Mapping, Sequence
from typing import Any

from egta.methods.base import Record
from egta.settings.checksums import are_comparable
from egta.settings.config import flatten

Hyperparameters = dict[str, Any]
Checksums = Mapping[str, str | None]

_SINCE_FORMAT_4 = {"steps", "initial_learning_rate"}


def changes_in(
    record: Record, first: Hyperparameters, earlier: Sequence[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Return an entry for each best response that trained unlike its population's last one.

    Args:
        first: The hyperparameters that the run began with.
        earlier: The entries of earlier iterations.
    """
    entries = []
    for population, used in record.hyperparameters.items():
        previous = dict(first)
        for entry in earlier:
            if entry["population"] == population:
                previous |= entry["values"]
        values = {key: value for key, value in used.items() if value != previous.get(key)}
        if values:
            iteration = record.row["iteration"]
            entries.append({"iteration": iteration, "population": population, "values": values})
    return entries


def differences(
    was: Hyperparameters, now: Hyperparameters, old_sums: Checksums, new_sums: Checksums
) -> dict[str, tuple[Any, Any]]:
    """Return the old and the new value of each hyperparameter that differs.

    One that has checksums is left to `changed_objects`, since its text is only a name.
    """
    old, new = flatten(was), flatten(now)
    return {
        key: (old.get(key), new.get(key))
        for key in sorted(old.keys() | (new.keys() - _SINCE_FORMAT_4))
        if old.get(key) != new.get(key)
        and not are_comparable(old_sums.get(f"oracle.{key}"), new_sums.get(f"oracle.{key}"))
    }


def changed_objects(old_sums: Checksums, new_sums: Checksums) -> list[str]:
    """Return the settings whose checksums differ."""
    return [
        key
        for key, old in old_sums.items()
        if are_comparable(old, new_sums.get(key)) and old != new_sums[key]
    ]
