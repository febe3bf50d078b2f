"""Sorting runs into groups that differ only in their seed, and naming the groups."""

import json
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from egta.methods.base import is_finished
from egta.result import Result
from egta.runs.folder import load_run
from egta.settings.config import flatten
from egta.settings.layers import COMPONENTS
from mfg_envs.inputs.checks import InputError

Run = Result | str | os.PathLike[str]
Runs = Run | Sequence[Run] | Mapping[str, Run | Sequence[Run]]
Groups = dict[str, list[Result]]

_LONGEST_LABEL = 60


def as_result(run: Run) -> Result:
    """A result, opened from its folder if need be."""
    if not isinstance(run, Result | str | os.PathLike):
        raise InputError(f"expected a Result or a run folder, not {type(run).__name__}")
    return run if isinstance(run, Result) else load_run(run)


def _results(runs: Run | Sequence[Run]) -> list[Result]:
    listed = runs if isinstance(runs, Sequence) and not isinstance(runs, str) else [runs]
    if not listed:
        raise InputError("there are no runs to show")
    return [as_result(run) for run in listed]


def group(runs: Runs) -> Groups:
    """A mapping is taken as it is. In a list, saved runs are grouped by their settings."""
    if isinstance(runs, Mapping):
        return {str(label): _results(members) for label, members in runs.items()} or group([])
    alike: dict[object, list[Result]] = {}
    repeats: Counter[tuple[str, int]] = Counter()
    for result in {r._origin.folder or id(r): r for r in _results(runs)}.values():
        if settings := _settings(result):
            # A second run of one seed is no second sample, so it goes into a group of its own.
            run = json.dumps(settings, sort_keys=True), result._origin.settings["seed"]
            repeats[run] += 1
            alike.setdefault((run[0], repeats[run]), []).append(result)
        else:
            alike[id(result)] = [result]
    everyone = [_settings(members[0]) for members in alike.values()]
    groups: Groups = {}
    for members, own in zip(alike.values(), everyone, strict=True):
        peers = [peer for peer in everyone if _method(peer) == _method(own)]
        parts = _differences(_method(own), list(map(_method, everyone))), _differences(own, peers)
        label = ", ".join(filter(None, parts))
        if not label or len(label) > _LONGEST_LABEL:
            label = members[0]._origin.label + (" and the like" if len(members) > 1 else "")
        groups[f"{label} ({len(groups) + 1})" if label in groups else label] = members
    return groups


def _settings(result: Result) -> dict[str, Any]:
    """All but the seed. A run that was cut short counts as one of the iterations that it has."""
    settings, history = flatten(result._origin.settings), result.history
    if settings and not is_finished(history, settings["iterations"], settings.get("tolerance")):
        settings["iterations"] = len(history) - 1
    return {key: value for key, value in settings.items() if key != "seed"}


def _method(settings: dict[str, Any]) -> dict[str, Any]:
    """Without those that say only how long a run goes on and what it logs."""
    return {k: v for k, v in settings.items() if k not in ("iterations", "tolerance", "reference")}


def _differences(own: dict[str, Any], everyone: list[dict[str, Any]]) -> str:
    """What sets `own` apart. An option counts only among runs that chose the same component."""
    parts = []
    for key, value in own.items():
        head = key.partition(".")[0]
        peers = [p for p in everyone if head in p and (key == head or p[head] == own[head])]
        if any(peer.get(key) != value for peer in peers):
            parts.append(str(value) if key in (*COMPONENTS, "method") else f"{key}={value}")
    return ", ".join(parts)
