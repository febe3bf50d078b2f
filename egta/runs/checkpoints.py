"""Saving each iteration so that a run can be cut off at any moment, and carrying on from there.

Replacing equilibrium.npz commits an iteration. All that resuming needs is written before it,
under new names or at the end of a file. So are the TensorBoard events.
"""

import json
import math
from dataclasses import dataclass, field

import numpy as np

from egta.history import Row
from egta.methods.base import Method
from egta.record import Record, Scored
from egta.runs.events import EventLog
from egta.runs.folder import RunFolder, load_iteration
from egta.runs.storage import PARTIAL, damaged, sync, write_bytes
from egta.settings.config import Config
from egta.settings.layers import Layer
from mfg_envs.inputs.checks import InputError


def _line(row: Row) -> bytes:
    return json.dumps(row).encode() + b"\n"


@dataclass
class Checkpoints:
    """Keeps a folder in step with a method. The caller holds the folder's lock."""

    folder: RunFolder
    config: Config
    method: Method
    _events: EventLog = field(init=False)

    def restore(self) -> None:
        """Bring the method to the last whole iteration, and drop any trace of a later one."""
        folder = self.folder
        if folder.has_iterations():
            self._restore_method()
        folder.checkpoint.mkdir(exist_ok=True)
        self._events = EventLog(folder.tensorboard)
        is_saved = folder.reference.exists() and self.method.history
        if self.method.reference is not None and not is_saved:
            folder.write_arrays(folder.reference, {"states": self.method.reference})
        write_bytes(folder.history, b"".join(map(_line, self.method.history)))
        done = len(self.method.history)
        leftovers = {*folder.checkpoint.glob("state-*"), *folder.checkpoint.glob(f"*{PARTIAL}")}
        for path in (leftovers | {folder.strategies(done)}) - {folder.state(done - 1)}:
            path.unlink(missing_ok=True)

    def _restore_method(self) -> None:
        """Load the last checkpoint, unless the game has changed since."""
        saved = load_iteration(self.folder, Layer(dict(self.config)))
        stored = saved._run_data.profile
        stored.require_same_game(self.method.rules, saved.history)
        state = self.folder.read_state(saved.history[-1])
        try:
            added = self.folder.read_added(saved.history)
            self.method.restore(saved, state, added)
        except InputError:  # which names the damaged file
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            fault = f"its settings, history and checkpoint do not fit together ({error})"
            raise damaged(self.folder.path, fault) from None
        profile = self.method.result._run_data.profile
        if not profile.has_policy_of(stored):
            self._require_same_scores(saved.history[-1], self.method.scored)
        # Edited outcomes are stored again, since no solution depends on them.
        if stored.outcomes and not profile.has_outcomes_of(stored):
            self.folder.write_solution(self.method.result)

    def _require_same_scores(self, was: Row, scored: Scored) -> None:
        """Compare the last row with the scores that its solution gets now, on the same seeds."""
        now = scored.figures()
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

    def save(self, record: Record, hyperparameters: dict[str, object] | None) -> None:
        """Commit the iteration that the method has just done."""
        iteration = record.row["iteration"]
        profile = self.method.result._run_data.profile
        self._events.write(record, self.config, profile, hyperparameters)
        if record.added.strategies:
            self.folder.write_added(iteration, record.added)
        state = self.method.state_dict() | {"simulator_steps": record.row["simulator_steps"]}
        self.folder.write_arrays(self.folder.state(iteration), state)
        with self.folder.history.open("ab") as file:
            file.write(_line(record.row))
            sync(file)
        self.folder.write_solution(self.method.result)
        self.folder.state(iteration - 1).unlink(missing_ok=True)
