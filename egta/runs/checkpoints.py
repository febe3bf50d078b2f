"""Saving each iteration so that a run can be cut off at any moment, and carrying on from there.

Replacing equilibrium.npz commits an iteration. All that resuming needs is written before it,
under new names or at the end of a file. So are the TensorBoard events.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from egta.history import Record, Row, Scored
from egta.method import Method
from egta.result import Result, constant
from egta.runner import OracleRunner
from egta.runs.folder import RunFolder, load_best, load_iteration
from egta.runs.storage import PARTIAL, damaged, sync, write_bytes
from egta.settings.config import Config, flatten, resolve
from egta.settings.layers import COMPONENTS, Layer
from egta.settings.objects import is_object_name, is_ours
from mfg_envs.names import parameters
from mfg_envs.validation import InputError, warn


def _line(row: Row) -> bytes:
    return json.dumps(row).encode() + b"\n"


class Checkpoints:
    """Keeps a folder in step with a method. Making one writes nothing.

    Args:
        saved: The config.json of the run that is resumed or repeated.

    Attributes:
        hyperparameters: Those of the run's first best response.
    """

    def __init__(self, folder: RunFolder, config: Config, method: Method, saved: Layer) -> None:
        self.folder = folder
        folder.game = method.game.definition
        self.config = config
        self.method = method
        self.hyperparameters = saved.hyperparameters
        self._changes = saved.hyperparameter_changes
        self._saved_iterations = saved.values.get("iterations")
        if saved.hyperparameters and method.runner:
            _warn_of_differences(saved.hyperparameters, method.runner)

    def restore(self) -> None:
        """Bring the method to the last whole iteration, and drop any trace of a later one.

        From here on, the caller holds the folder's lock.
        """
        from egta.runs.events import EventLog  # which loads TensorBoard

        folder = self.folder
        if folder.has_iterations():
            self._restore_method()
        else:
            self.hyperparameters = None  # until the first budget is known
        done = len(self.method.history)
        if done - 1 > self.config["iterations"]:
            raise InputError(
                f"the run has {done - 1} iterations already: iterations cannot be fewer"
            )
        self._changes = [change for change in self._changes if change["iteration"] < done]
        if not done or self.config["iterations"] != self._saved_iterations:
            self._write_config()
        folder.checkpoint.mkdir(exist_ok=True)
        self._events = EventLog(folder.tensorboard)
        if self.method.reference is not None and not (done and folder.reference.exists()):
            folder.write_arrays(folder.reference, {"states": self.method.reference})
        self._write_history()
        leftovers = {*folder.checkpoint.glob("state-*"), *folder.checkpoint.glob(f"*{PARTIAL}")}
        leftovers |= {folder.strategies(done), folder.steps(done)}
        for path in leftovers - {folder.state(done - 1)}:
            path.unlink(missing_ok=True)

    def _write_history(self) -> None:
        write_bytes(self.folder.history, b"".join(map(_line, self.method.history)))

    def _restore_method(self) -> None:
        """Load the last checkpoint, unless the game has changed since."""
        saved = load_iteration(self.folder, Layer(dict(self.config)), self.folder.equilibrium)
        stored = saved._run_data.profile
        stored.require_same_game(self.method.game, saved.history)
        state = self.folder.read_state(saved.history[-1])
        state |= self.folder.read_steps(saved.history)
        try:
            added = self.folder.read_added(saved.history)
            self.method.restore(saved, state, added)
        except InputError:  # which names the damaged file
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            fault = f"its settings, history and checkpoint do not fit together ({error})"
            raise damaged(self.folder.path, fault) from None
        profile = self.method.result._run_data.profile
        if not profile.matches(stored):
            self._require_same_scores(saved.history[-1], self.method.scored)
        self.method.best = best = self.result()
        # Edited outcomes are stored again, since no solution depends on them.
        if stored.outcomes and not profile.has_outcomes_of(stored):
            if best.iteration < saved.iteration:
                edited = profile.of(self.method.game, best.policy, best.mean_field)
                data = replace(best._run_data, load_profile=constant(edited), earlier_outcomes=())
                best = Result(best.history, data, best.iteration)
                self.folder.write_solution(self.folder.best, best)
            self.folder.write_solution(self.folder.equilibrium, self.method.result)

    def _require_same_scores(self, was: Row, scored: Scored) -> None:
        """Compare the last row with the scores that its solution gets now, on the same seeds."""
        now = scored.row
        was = was | {"regret": was.get("regret_before_judge", was["regret"])}
        values = sum(was["values"]), sum(now["values"])
        # Networks round differently on another CPU, so an estimate may move within its noise.
        width = max(row.get("regret_high", 0) - row.get("regret_low", 0) for row in (was, now))
        rounding = 1e-12 * np.abs(now["values"]).sum()
        if not (
            math.isclose(was["regret"], now["regret"], rel_tol=1e-6, abs_tol=width + rounding)
            and math.isclose(*values, rel_tol=1e-6, abs_tol=scored.value_margin + rounding)
        ):
            raise InputError(
                f"{self.folder.path} is damaged, or its game has changed: its regret was "
                f"{was['regret']:.6g}, and is now {now['regret']:.6g}; its value was "
                f"{values[0]:.6g}, and is now {values[1]:.6g}. "
                "A change in the class of a stored policy does that too"
            )

    def save(self, record: Record) -> None:
        """Commit the iteration that the method has just done."""
        folder = self.folder
        result = self.method.result
        iteration = record.row["iteration"]
        folder.report.unlink(missing_ok=True)  # it is now out of date
        self._record_hyperparameters(record)
        profile = result._run_data.profile
        self._events.write(record, self.config, profile, self.hyperparameters or {})
        if "regret_before_judge" in record.row:  # saved before; that checkpoint still serves
            self._write_history()
            folder.write_solution(folder.equilibrium, result)
            return
        if self.method.best.iteration == iteration - 1:  # a worse row is about to replace it
            write_bytes(folder.best, folder.equilibrium.read_bytes())
        if record.added.strategies:
            folder.write_added(iteration, record.added)
        if record.steps:
            folder.write_arrays(folder.steps(iteration), record.steps, compress=True)
        state = self.method.state_dict() | {"simulator_steps": record.row["simulator_steps"]}
        folder.write_arrays(folder.state(iteration), state)
        with folder.history.open("ab") as file:
            file.write(_line(record.row))
            sync(file)
        folder.write_solution(folder.equilibrium, result)
        folder.state(iteration - 1).unlink(missing_ok=True)

    def _record_hyperparameters(self, record: Record) -> None:
        """Record the first ones, and later those in which a best response differed."""
        iteration = record.row["iteration"]
        is_stale = False
        if iteration == 0 and self.method.runner:  # a `start` may have set the first budget
            self.hyperparameters = self.method.runner.hyperparameters_at(None)
            is_stale = bool(self.hyperparameters)
        for i, used in record.hyperparameters.items():
            previous = dict(self.hyperparameters or {})
            for change in self._changes:
                if change["population"] == i:
                    previous |= change["values"]
            if values := {key: new for key, new in used.items() if new != previous.get(key)}:
                self._changes.append({"iteration": iteration, "population": i, "values": values})
                is_stale = True
        if is_stale:
            self._write_config()

    def _write_config(self) -> None:
        records = {"hyperparameters": self.hyperparameters, "hyperparameter_changes": self._changes}
        self.folder.write_config(self.config, **records, no_effect=self.method.unused_settings())

    def result(self) -> Result:
        """Return the best saved iteration, as `load_run` would."""
        method = self.method
        layer = Layer(dict(self.config), True, self.hyperparameters, method.unused_settings())
        return load_best(self.folder, layer, method.history)


def _warn_of_differences(hyperparameters: dict[str, Any], runner: OracleRunner) -> None:
    """Warn if the oracle trains otherwise than these recorded `hyperparameters` say."""
    recorded = flatten(hyperparameters)
    steps = recorded.get("steps")
    now = flatten(runner.hyperparameters_at(steps if isinstance(steps, int) else None) or {})
    # A function or an object is recorded by a name in angle brackets, which says little.
    keys = [key for key, value in recorded.items() if not is_object_name(value)]
    if changed := [f"{key} = {now.get(key)}" for key in keys if recorded[key] != now.get(key)]:
        warn(
            f"the oracle trains with {', '.join(changed)}. config.json records otherwise, but "
            "its hyperparameters are no settings: to change one, put it under oracle"
        )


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
    described = {kind: was.pop(kind, {}) for kind in objects if kind in COMPONENTS}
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
