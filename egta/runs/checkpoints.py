"""Saving each iteration so that a run can be cut off at any moment, and carrying on from there.

Replacing equilibrium.npz commits an iteration. All that resuming needs is written before it,
under new names or at the end of a file. The TensorBoard events are written after it, since they
are read live, and are kept in the state so that they can be written again at the same place.
"""

import json
import math

import numpy as np

from egta.methods.base import Method, Record, Row
from egta.result import Result
from egta.runs import events
from egta.runs.folder import RunFolder, load_iteration
from egta.runs.storage import (
    PARTIAL,
    damaged,
    read_arrays,
    sync,
    write_arrays,
    write_bytes,
    write_in_place,
)
from egta.settings.config import Config
from egta.settings.layers import Layer
from mfg_envs.inputs.checks import InputError


def _line(row: Row) -> bytes:
    return json.dumps(row).encode() + b"\n"


class Checkpoints:
    """Keeps a folder in step with a method. The caller holds the folder's lock."""

    def __init__(self, folder: RunFolder, config: Config, method: Method) -> None:
        self._folder, self._config, self._method = folder, config, method
        self._events_end = 0

    def restore(self) -> None:
        """Bring the method to the last whole iteration, and drop any trace of a later one."""
        folder, method = self._folder, self._method
        offset, pending = 0, b""
        if folder.has_iterations():
            saved = load_iteration(folder, Layer(self._config))
            history = saved.history
            path = folder.state(len(history) - 1)
            state = read_arrays(path, ("events", "events_offset"))
            added = folder.read_added(history)
            try:
                method.restore(history, state, added)
            except (KeyError, IndexError, TypeError, ValueError) as error:
                raise damaged(
                    path, f"it does not fit the run's config and history ({error})"
                ) from None
            self._require_same_game(saved)
            offset, pending = int(state["events_offset"]), state["events"].tobytes()
        folder.checkpoint.mkdir(exist_ok=True)
        folder.events.parent.mkdir(exist_ok=True)
        if method.reference is not None and not folder.reference.exists():
            write_arrays(folder.reference, {"states": method.reference})
        write_bytes(folder.history, b"".join(map(_line, method.history)))
        self._write_events(offset, pending)
        done = len(method.history)
        leftovers = {*folder.checkpoint.glob("state-*"), *folder.checkpoint.glob(f"*{PARTIAL}")}
        for path in (leftovers | {folder.strategies(done)}) - {folder.state(done - 1)}:
            path.unlink(missing_ok=True)

    def _require_same_game(self, saved: Result) -> None:
        method = self._method
        fault = f"{self._folder.path} is damaged, or its game has changed"
        saved._origin.profile.require_same_game(method.rules, saved.history[-1])
        was = method.history[-1]
        now = method.evaluation.figures()
        # Networks round differently on another CPU, so an estimate may move within its interval.
        slack = max(row.get("regret_high", 0) - row.get("regret_low", 0) for row in (was, now))
        if not math.isclose(was["regret"], now["regret"], rel_tol=1e-6, abs_tol=1e-6 + slack):
            raise InputError(
                f"{fault}: its regret was {was['regret']:.6g}, and is now {now['regret']:.6g}"
            )

    def save(self, record: Record) -> None:
        """Commit the iteration that the method has just done."""
        folder, method, iteration = self._folder, self._method, record.row["iteration"]
        profile = method.profile()
        pending = events.events_of(record, self._config, profile.layout, profile.mean_field)
        if record.added.strategies:
            folder.write_added(iteration, record.added)
        journal = {"events": np.frombuffer(pending, np.uint8), "events_offset": self._events_end}
        write_arrays(folder.state(iteration), {**method.state_dict(), **journal})
        with folder.history.open("ab") as file:
            file.write(_line(record.row))
            sync(file)
        folder.write_profile(iteration, profile)
        self._write_events(self._events_end, pending)
        folder.state(iteration - 1).unlink(missing_ok=True)

    def _write_events(self, offset: int, data: bytes) -> None:
        path = self._folder.events
        if offset == 0 or not path.exists() or path.stat().st_size < offset:  # new, or deleted
            offset, data = 0, events.header() + data
        write_in_place(path, offset, data)
        self._events_end = offset + len(data)
