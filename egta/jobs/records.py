"""What config.json records of how a run's components were set, and whether that has changed."""

from collections.abc import Mapping
from typing import Any

from egta.jobs.build import Job
from egta.methods.record import Record
from egta.runs.folder import RunFolder
from egta.settings.checksums import are_comparable
from egta.settings.config import Config, flatten
from egta.settings.layers import Layer
from egta.settings.objects import checksums_of, is_ours
from egta.settings.versions import as_trained_today
from mfg_envs.inputs.checks import InputError, warn

Hyperparameters = dict[str, Any]
Checksums = Mapping[str, str | None]

_MAY_DIFFER = {"iterations", "oracle.budget", "oracle.recipe"}  # older objects recorded these two
_SINCE_FORMAT_4 = {"steps", "initial_learning_rate"}


def _changed(old_sums: Checksums, new_sums: Checksums) -> list[str]:
    """Return the settings whose checksums differ."""
    return [
        key
        for key, old in old_sums.items()
        if are_comparable(old, new_sums.get(key)) and old != new_sums[key]
    ]


class ConfigRecords:
    """Compares a job with the `saved` config of its run, and keeps config.json up to date.

    Args:
        objects: the components that were given as objects.

    Attributes:
        hyperparameters: those of the run's first best response.
    """

    def __init__(
        self, folder: RunFolder, config: Config, job: Job, saved: Layer, objects: Mapping[str, Any]
    ) -> None:
        self._folder = folder
        self._config = config
        self._job = job
        self._saved = saved
        self._objects = objects
        self.hyperparameters = saved.hyperparameters or job.hyperparameters
        self._changes: list[dict[str, Any]] = []
        self._first_checksums = self._current_checksums()
        self._checksums = self._first_checksums | dict(saved.checksums)

    def _current_checksums(self) -> dict[str, str | None]:
        """A game needs none, since it is checked by what it does."""
        components = {k: given for k, given in self._objects.items() if k not in ("game", "start")}
        runner = self._job.method.runner
        if runner and is_ours(runner.oracle):
            components["oracle"] = runner.oracle
        return checksums_of(components)

    def _hyperparameters_at(self, steps: int | None) -> Hyperparameters | None:
        """The job's hyperparameters at a budget of `steps`, or else at its next budget."""
        runner = self._job.method.runner
        return runner.hyperparameters_at(steps) if runner else None

    def _different_hyperparameters(self) -> dict[str, tuple[Any, Any]]:
        """The saved and the job's value of each hyperparameter that differs.

        One that has checksums is compared by those, since its text is only a name.
        """
        saved = self._saved
        if not saved.hyperparameters:
            return {}
        old = flatten(as_trained_today(saved.hyperparameters))
        steps = old.get("steps")  # before format 4, a run recorded its largest budget
        now = (
            self._hyperparameters_at(steps) if isinstance(steps, int) else self._job.hyperparameters
        )
        new = flatten(now or {})
        return {
            key: (old.get(key), new.get(key))
            for key in sorted(old.keys() | (new.keys() - _SINCE_FORMAT_4))
            if old.get(key) != new.get(key)
            and not are_comparable(
                saved.checksums.get(f"oracle.{key}"), self._first_checksums.get(f"oracle.{key}")
            )
        }

    def _warn_of_changed_objects(self) -> None:
        for key in _changed(self._saved.checksums, self._first_checksums):
            warn(f"{key} is not what the run began with. The run goes on with the new one")

    def warn_of_differences(self) -> None:
        """Warn if the oracle trains otherwise than the saved config records."""
        recorded = flatten(self._saved.hyperparameters or {})
        differences = self._different_hyperparameters()
        if changed := [f"{k} = {new}" for k, (_, new) in differences.items() if k in recorded]:
            warn(
                f"the oracle trains with {', '.join(changed)}. config.json records otherwise, but "
                "its hyperparameters are no settings: to change one, put it under oracle"
            )
        self._warn_of_changed_objects()

    def require_same_call(self) -> None:
        """Refuse a call other than the one that began the run. Only `iterations` may differ."""
        was = flatten(self._saved.values)
        now = flatten(self._config)
        # A user's object may count things in its attributes. A game is checked by what it does.
        users = tuple(f"{kind}." for kind, given in self._objects.items() if not is_ours(given))
        found = {
            key: (was.get(key), now.get(key))
            for key in sorted({*was, *now} - _MAY_DIFFER)
            if was.get(key) != now.get(key) and not key.startswith(users)
        }
        if not found:
            differences = self._different_hyperparameters()
            found = {f"hyperparameters.{key}": pair for key, pair in differences.items()}
        faults = [f"{key} = {a!r}, and this call has {b!r}" for key, (a, b) in found.items()]
        changed = _changed(self._saved.checksums, self._first_checksums)
        faults += [f"another {key}" for key in changed if not key.startswith(users)]
        if faults:
            raise InputError(
                f"{self._folder.path} holds a run with {faults[0]}. A run is never overwritten: "
                "choose another folder"
            )
        self._warn_of_changed_objects()  # only their author knows whether it matters

    def _write(self) -> None:
        self._folder.write_config(
            self._config,
            hyperparameters=self.hyperparameters,
            hyperparameter_changes=self._changes,
            checksums=self._checksums,
            no_effect=self._job.method.unused_settings(),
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
                entry = {"iteration": iteration, "population": population, "values": values}
                self._changes.append(entry)
                is_stale = True
        if is_stale:
            self._write()

    def close(self) -> None:
        """Forget any object that training itself has altered, such as a list of results."""
        if altered := _changed(self._first_checksums, self._current_checksums()):
            self._checksums.update(dict.fromkeys(altered))
            self._write()
