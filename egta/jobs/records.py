"""What config.json records of how a run's components were set, and whether that has changed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from egta.methods.base import Method
from egta.record import Record
from egta.runs.folder import RunFolder
from egta.settings.config import Config, flatten, resolve
from egta.settings.layers import Change, Layer
from egta.settings.objects import is_object_name, is_ours
from mfg_envs.inputs.checks import InputError, warn
from mfg_envs.inputs.names import parameters


def require_same_settings(
    folder: RunFolder, saved: Layer, config: Config, objects: Mapping[str, Any]
) -> None:
    """Refuse a call of `train` other than the one that began the run. Only `iterations` may differ.

    Args:
        saved, config: The run's config.json, and the settings of this call.
        objects: The components that this call gives as objects.
    """
    now: dict[str, Any] = dict(config)
    was = dict(saved.values)
    described = {kind: was.pop(kind, {}) for kind in objects if kind != "start"}
    tables = [table for table in was.values() if isinstance(table, dict)]
    if not any(is_object_name(table.get("name")) for table in tables):
        was = dict(resolve([replace(saved, values=was)], objects=objects))  # with any new options
    for kind, table in described.items():  # of an object, compare the options that both record
        was[kind] = {key: value for key, value in table.items() if key in now.get(kind, ())}
        now[kind] = {key: value for key, value in now.get(kind, {}).items() if key in table}
    was, now = flatten(was), flatten(now)
    for key in sorted({*was, *now} - {"iterations"}):
        if was.get(key) == now.get(key):
            continue
        kind, _, option = key.partition(".")
        change = f"{key} = {was.get(key)!r}, and this call has {now.get(key)!r}"
        if not option or kind not in objects or is_ours(objects[kind]):
            raise InputError(
                f"{folder.path} holds a run with {change}. A run is never overwritten: "
                "choose another folder"
            )
        # A user's object may count things in its attributes. A game is checked by its scores.
        if kind != "game" and option.partition(".")[0] in parameters(type(objects[kind])):
            warn(f"the run began with {change}. It goes on with the new value")


class ConfigRecords:
    """Keeps a run's config.json up to date. `saved` is that of the run that it resumes or repeats.

    Attributes:
        hyperparameters: those of the run's first best response.
    """

    def __init__(self, folder: RunFolder, config: Config, method: Method, saved: Layer) -> None:
        self._folder = folder
        self._config = config
        self._method = method
        self._saved = saved
        self._changes: list[Change] = []
        self.hyperparameters = saved.hyperparameters

    def _hyperparameters_at(self, steps: int | None) -> dict[str, Any] | None:
        runner = self._method.runner
        return runner.hyperparameters_at(steps) if runner else None

    def warn_of_differences(self) -> None:
        """Warn if the oracle trains otherwise than the saved config records."""
        if not (recorded := flatten(self._saved.hyperparameters or {})):
            return
        steps = recorded.get("steps")
        now = flatten(self._hyperparameters_at(steps if isinstance(steps, int) else None) or {})
        # A function or an object is recorded by a name in angle brackets, which says little.
        keys = [key for key, value in recorded.items() if not is_object_name(value)]
        if changed := [f"{key} = {now.get(key)}" for key in keys if recorded[key] != now.get(key)]:
            warn(
                f"the oracle trains with {', '.join(changed)}. config.json records otherwise, but "
                "its hyperparameters are no settings: to change one, put it under oracle"
            )

    def _write(self) -> None:
        self._folder.write_config(
            self._config,
            hyperparameters=self.hyperparameters,
            hyperparameter_changes=self._changes,
            no_effect=self._method.unused_settings(),
        )

    def begin(self) -> None:
        """Write the config of a run that has no iteration yet, and so no first budget."""
        self.hyperparameters = None
        self._write()

    def resume(self, last_iteration: int) -> None:
        """Drop what was recorded after `last_iteration`, and record a new number of iterations."""
        changes = self._saved.hyperparameter_changes
        self._changes = [entry for entry in changes if entry["iteration"] <= last_iteration]
        if self._config["iterations"] != self._saved.values["iterations"]:
            self._write()

    def add(self, record: Record) -> None:
        """Record each best response that trained unlike its population's last one."""
        iteration = record.row["iteration"]
        is_stale = False
        if iteration == 0:  # only now is the first budget known, since a `start` may set it
            self.hyperparameters = self._hyperparameters_at(None)
            is_stale = bool(self.hyperparameters)
        for population, used in record.hyperparameters.items():
            previous = dict(self.hyperparameters or {})
            for entry in self._changes:
                if entry["population"] == population:
                    previous |= entry["values"]
            if values := {key: new for key, new in used.items() if new != previous.get(key)}:
                self._changes.append(
                    Change(iteration=iteration, population=population, values=values)
                )
                is_stale = True
        if is_stale:
            self._write()
