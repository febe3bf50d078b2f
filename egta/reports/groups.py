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
from mfg_envs.inputs.checks import InputError

Run = Result | str | os.PathLike[str]
Runs = Run | Sequence[Run] | Mapping[str, Run | Sequence[Run]]
Groups = dict[str, list[Result]]

_LONGEST_LABEL, _MOST_PANELS = 60, 12
# The settings that label a run best come first, and those that change no iteration last.
_TELLING = ("method", "oracle", "solver", "simulator", "loop")
_SHAPING = ("game.map", "game.size", "game.dim", "game.horizon")
_UNTELLING = ("iterations", "tolerance", "reference")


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
    everyone = list(alike.values())
    titles = _titles([members[0] for members in everyone])
    groups: Groups = {}
    for members, title in zip(everyone, titles, strict=True):
        rivals = [
            other[0] for other, theirs in zip(everyone, titles, strict=True) if theirs == title
        ]
        label = _label(members[0], rivals)
        if title and len(rivals) == 1:  # only its game sets it apart
            choices = _settings(members[0]) or members[0]._origin.choices
            label = str(choices["oracle"] if "solver" in choices else choices["method"])
        if not label or len(label) > _LONGEST_LABEL:
            label = members[0]._origin.label + (" and the like" if len(members) > 1 else "")
        label = f"{title}: {label}" if title else label
        groups[f"{label} ({len(groups) + 1})" if label in groups else label] = members
    return groups


def only(groups: Groups) -> Result | None:
    """The run, if there is just one."""
    results = [result for members in groups.values() for result in members]
    return results[0] if len(results) == 1 else None


def by_game(groups: Groups) -> dict[str, Groups]:
    """The groups under each game's title, which is empty if there is one game."""
    labelled = [(label, result) for label, members in groups.items() for result in members]
    games: dict[str, Groups] = {}
    for (label, result), title in zip(labelled, _titles([r for _, r in labelled]), strict=True):
        games.setdefault(title, {}).setdefault(label.removeprefix(f"{title}: "), []).append(result)
    return games


def _game_settings(result: Result) -> dict[str, Any]:
    """A saved run's, or what a game in memory showed of itself."""
    return flatten({"game": result._origin.settings.get("game") or result._origin.game_facts})


def _identity(result: Result) -> object:
    """The same for runs of one game. In a tabular one, the uniform policy's regret tells it."""
    if "regret_low" in result.history[0]:
        return json.dumps(_game_settings(result), sort_keys=True)
    return result.policy.shape, f"{result.history[0]['regret']:.8g}"


def _titles(results: list[Result]) -> list[str]:
    """For each, its game's name and the options that set that apart."""
    identities = list(map(_identity, results))
    games = dict(zip(identities[::-1], map(_game_settings, results[::-1]), strict=True))
    if len(games) == 1:
        return [""] * len(results)
    if len(games) > _MOST_PANELS:
        return [str(games[identity]["game"]) for identity in identities]
    titles: dict[object, str] = {}
    for identity in dict.fromkeys(identities):
        own = games[identity]
        keys = _telling_keys(
            own, [other for other in games.values() if other["game"] == own["game"]]
        )
        parts = [f"{key.removeprefix('game.')}={_short(own.get(key, 'default'))}" for key in keys]
        title = ", ".join([str(own["game"]), *parts])
        titles[identity] = f"{title} ({len(titles) + 1})" if title in titles.values() else title
    return [titles[identity] for identity in identities]


def _settings(result: Result) -> dict[str, Any]:
    """All but the seed. A run that was cut short counts as one of the iterations that it has."""
    settings, history = flatten(result._origin.settings), result.history
    if settings and not is_finished(history, settings["iterations"], settings.get("tolerance")):
        settings["iterations"] = len(history) - 1
    return {key: value for key, value in settings.items() if key != "seed"}


def _short(value: object) -> str:
    text = str(value)
    if "\n" in text:  # a map
        rows = text.split()
        return f"{len(rows[0])}x{len(rows)}" if rows else ""
    return text if len(text) <= 30 else f"{text[:27]}..."


def _telling_keys(own: dict[str, Any], rivals: list[dict[str, Any]]) -> list[str]:
    """The fewest keys that tell `own` from each rival: for each, the first in which it differs."""

    def rank(key: str) -> tuple[int, str]:
        first = (*_TELLING, *_SHAPING)
        return first.index(key) if key in first else len(first) + (key in _UNTELLING), key

    firsts = (
        min((key for key in own | rival if own.get(key) != rival.get(key)), key=rank, default=None)
        for rival in rivals
    )
    return sorted(set(filter(None, firsts)), key=rank)


def _label(result: Result, rivals: list[Result]) -> str:
    """What sets it apart from its `rivals`, the game aside."""

    def choices(run: Result) -> dict[str, Any]:
        settings = _settings(run) or run._origin.choices
        return {key: value for key, value in settings.items() if key.partition(".")[0] != "game"}

    own = choices(result)
    parts: list[str] = []
    for key in _telling_keys(own, list(map(choices, rivals))):
        text = _short(own.get(key, "default"))
        if key == "loop" or (key in _TELLING and parts and (key == "simulator" or text in parts)):
            text = f"{text} {key}"
        parts.append(text if key in _TELLING else f"{key}={text}")
    return ", ".join(parts)
