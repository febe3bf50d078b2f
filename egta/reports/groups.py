"""Sorting runs into groups that differ only in their seed, and naming the groups."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

from egta.result import Result
from egta.runs.folder import load_run
from egta.settings.config import flatten
from egta.settings.layers import COMPONENTS
from mfg_envs.checks import InputError

Run = Result | str | os.PathLike[str]
Runs = Run | Sequence[Run] | Mapping[str, Run | Sequence[Run]]
Groups = dict[str, list[Result]]

_NOT_A_DIFFERENCE = ("seed", "iterations", "tolerance", "reference", "oracle.save_dir")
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
    for result in _results(runs):
        settings = _settings(result)
        alike.setdefault(
            json.dumps(settings, sort_keys=True) if settings else id(result), []
        ).append(result)
    everyone = [_settings(members[0]) for members in alike.values()]
    groups: Groups = {}
    for members, own in zip(alike.values(), everyone, strict=True):
        label = _differences(own, everyone)
        if not label or len(label) > _LONGEST_LABEL:
            label = members[0]._origin.label + (" and the like" if len(members) > 1 else "")
        groups[f"{label} ({len(groups) + 1})" if label in groups else label] = members
    return groups


def _settings(result: Result) -> dict[str, Any]:
    return {k: v for k, v in flatten(result._origin.settings).items() if k not in _NOT_A_DIFFERENCE}


def _differences(own: dict[str, Any], everyone: list[dict[str, Any]]) -> str:
    """What sets `own` apart. An option counts only among runs that chose the same component."""
    parts = []
    for key, value in own.items():
        head = key.partition(".")[0]
        peers = [p for p in everyone if head in p and (key == head or p[head] == own[head])]
        if any(peer.get(key) != value for peer in peers):
            parts.append(str(value) if key in (*COMPONENTS, "method") else f"{key}={value}")
    return ", ".join(parts)
