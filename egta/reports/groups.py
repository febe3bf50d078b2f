"""Sorting runs into groups that differ only in their seed, and naming them."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from egta.history import has_start, is_estimate, is_finished
from egta.result import Result
from egta.runs.folder import Run, as_result
from egta.settings.config import Table, flatten
from egta.settings.objects import is_object_name
from mfg_envs.validation import InputError

Runs = Run | Sequence[Run] | Mapping[str, Run | Sequence[Run]]
Groups = dict[str, list[Result]]
Series = dict[str, dict[float | str, list[Result]]]  # by label, and then by an option's value

_MAX_LABEL_LENGTH = 60
_MAX_PANELS = 12
_MAX_OVERLAID = 10
# Labels prefer the first settings to any other, and use the last only if nothing else differs.
_CHOICES = ("method", "oracle", "solver", "simulator", "loop")
_FIRST_KEYS = (*_CHOICES, "game.map", "game.size", "game.dim", "game.horizon")
_LAST_KEYS = ("iterations", "tolerance", "reference")


def _results(runs: Run | Sequence[Run]) -> list[Result]:
    listed = runs if isinstance(runs, Sequence) and not isinstance(runs, str) else [runs]
    if not listed:
        raise InputError("there are no runs to show")
    return [as_result(run) for run in listed]


def group(runs: Runs) -> Groups:
    """A mapping is taken as it is. In a list, saved runs are grouped by their settings."""
    if isinstance(runs, Mapping):
        return {str(label): _results(members) for label, members in runs.items()} or group([])
    members_of = _pool_seeds(_results(runs))
    titles = _titles([members[0] for members in members_of])
    tables = [_choices(members[0]) for members in members_of]
    groups: Groups = {}
    for members, title, choices in zip(members_of, titles, tables, strict=True):
        same_game = [table for table, other in zip(tables, titles, strict=True) if other == title]
        label = _label(choices, same_game)
        if title and len(same_game) == 1:  # only its game sets it apart
            label = str(choices["oracle"] if "solver" in choices else choices["method"])
        if not label or len(label) > _MAX_LABEL_LENGTH:
            label = members[0]._run_data.label + (" and the like" if len(members) > 1 else "")
        label = f"{title}: {label}" if title else label
        groups[f"{label} ({len(groups) + 1})" if label in groups else label] = members
    return groups


def _pool_seeds(results: list[Result]) -> list[list[Result]]:
    """Saved runs that differ only in their seed go together. A run given twice counts once."""
    groups: dict[object, list[Result]] = {}
    repeats: Counter[object] = Counter()
    for result in {r._run_data.folder or id(r): r for r in results}.values():
        saved = result._run_data.settings
        key = json.dumps(_settings(result), sort_keys=True) if saved else id(result)
        # A second run of one seed is not an independent sample, so it goes into another group.
        repeats[key, saved.get("seed")] += 1
        groups.setdefault((key, repeats[key, saved.get("seed")]), []).append(result)
    return list(groups.values())


def all_runs(groups: Groups) -> list[Result]:
    return [result for members in groups.values() for result in members]


def by_game(groups: Groups) -> dict[str, Groups]:
    """The groups under each game's title, which is empty if there is one game."""
    labels = [label for label, members in groups.items() for _ in members]
    results = all_runs(groups)
    titles = _titles(results)
    if len(set(titles)) == len(groups) and overlaid(groups):
        return {"": overlaid(groups)}  # each variant of the game was solved in just one way
    games: dict[str, Groups] = {}
    for label, result, title in zip(labels, results, titles, strict=True):
        games.setdefault(title, {}).setdefault(label.removeprefix(f"{title}: "), []).append(result)
    return games


def _game_settings(result: Result) -> Table:
    """A saved run's settings of its game, or the plain attributes of a game in memory."""
    data = result._run_data
    facts = data.attributes
    if facts and is_estimate(result._row):  # a simulator's dimension is no attribute of it
        facts = {"dim": result.mean_field.states.shape[-1]} | facts
    return flatten({"game": data.settings.get("game") or facts})


def _identities(results: list[Result]) -> list[object]:
    """A key that the runs of one game share.

    The exact regret and values of the uniform policy serve as the key, however the game was made.
    A run that lacks them goes by the game's settings.
    """
    settings = [json.dumps(_game_settings(result), sort_keys=True) for result in results]
    scores: list[object] = []
    for result in results:
        first = result.history[0]
        if is_estimate(first) or has_start(result.history):
            scores.append(None)
        else:
            figures = (f"{number:.8g}" for number in (first["regret"], *first.get("values", ())))
            scores.append((result.policy.shape, *figures))
    known = {text: score for text, score in zip(settings, scores, strict=True) if score}
    return [score or known.get(text, text) for text, score in zip(settings, scores, strict=True)]


def _is_one_model(results: list[Result]) -> bool:
    """Whether the runs' games differ in their options alone."""
    names: set[str] = set()
    classes: set[str] = set()
    for result in results:
        name = str(_game_settings(result)["game"])
        is_named = result._run_data.settings and not is_object_name(name)
        (names if is_named else classes).add(name.strip("<>"))
    if len(names | classes) == 1 or len(set(_identities(results))) == 1:
        return True
    # A name does not say which class it builds, so the two are matched by their outcomes.
    return len(names) == len(classes) == len({tuple(result.outcomes) for result in results}) == 1


def overlaid(groups: Groups) -> Groups:
    """The groups under short labels, if their solutions can share a panel. Otherwise, none."""
    if len(groups) > _MAX_OVERLAID or not _is_one_model(all_runs(groups)):
        return {}
    prefix = f"{_game_settings(all_runs(groups)[0])['game']}, "
    labels = [label.removeprefix(prefix) for label in groups]
    shorter = [label.rpartition(": ")[0] for label in labels]
    if len({label.rpartition(": ")[2] for label in labels}) == 1 and all(shorter):
        labels = shorter
    return dict(zip(labels, groups.values(), strict=True)) if len(set(labels)) > 1 else groups


def swept_option(groups: Groups) -> tuple[str, Series] | None:
    """The game's option that takes the most values, and the runs at each value.

    Runs are first sorted into series, which are labelled by any other settings that differ.
    """
    results = all_runs(groups)
    tables = [_game_settings(result) | _choices(result) for result in results]
    keys = sorted(set(chain(*tables)) - {"start"}, key=_rank)
    texts = {key: [_short(table.get(key, "default")) for table in tables] for key in keys}
    options = [key for key in keys if key.startswith("game.") and len(set(texts[key])) > 1]
    if not options or not _is_one_model(results):
        return None
    option = max(options, key=lambda key: len(set(texts[key])))
    # A setting that follows from the option, as a derived attribute does, makes no series.
    count = len(set(texts[option]))
    others = [key for key in keys if len(set(zip(texts[option], texts[key], strict=True))) > count]
    rests = [{key: table[key] for key in others if key in table} for table in tables]
    places: list[Any] = [table.get(option) for table in tables]
    if any(type(place) not in (int, float) for place in places):
        places = texts[option]
    series: Series = {}
    for k in sorted(range(len(results)), key=places.__getitem__):
        series.setdefault(_label(rests[k], rests), {}).setdefault(places[k], []).append(results[k])
    return option.removeprefix("game."), series


def _titles(results: list[Result]) -> list[str]:
    """For each result, its game's name and the options that distinguish it from the others."""
    identities = _identities(results)
    games = dict(zip(identities[::-1], map(_game_settings, results[::-1]), strict=True))
    if len(games) == 1:
        return [""] * len(results)
    if len(games) > _MAX_PANELS:
        return [str(games[identity]["game"]) for identity in identities]
    titles: dict[object, str] = {}
    for identity in dict.fromkeys(identities):
        game = games[identity]
        same_name = [other for other in games.values() if other["game"] == game["game"]]
        title = f"{game['game']}, {_label(game, same_name)}".removesuffix(", ")
        titles[identity] = f"{title} ({len(titles) + 1})" if title in titles.values() else title
    return [titles[identity] for identity in identities]


def _settings(result: Result) -> Table:
    """A run's settings without the seed. A stopped run counts only the iterations that it did."""
    settings = flatten(result._run_data.settings)
    if not is_finished(result.history, settings["iterations"], settings.get("tolerance")):
        settings["iterations"] = len(result.history) - 1
    return {key: value for key, value in settings.items() if key != "seed"}


def _choices(result: Result) -> Table:
    """How the game was solved: the settings other than the seed and the game's options."""
    settings = _settings(result) if result._run_data.settings else result._run_data.choices
    return {key: value for key, value in settings.items() if key.partition(".")[0] != "game"}


def _short(value: object) -> str:
    text = str(value)
    if "\n" in text:  # a map
        rows = text.split()
        return f"{len(rows[0])}x{len(rows)}" if rows else ""
    return text if len(text) <= 30 else f"{text[:27]}..."


def _rank(key: str) -> tuple[int, str]:
    """Keys that make better labels sort first."""
    if key in _FIRST_KEYS:
        return _FIRST_KEYS.index(key), key
    return len(_FIRST_KEYS) + (key in _LAST_KEYS), key


def _label(table: Table, others: list[Table]) -> str:
    """The settings that set `table` apart: for each of the `others`, the first that differs."""
    differing = ([k for k in table | other if table.get(k) != other.get(k)] for other in others)
    parts: list[str] = []
    for key in sorted({min(keys, key=_rank) for keys in differing if keys}, key=_rank):
        text = _short(table.get(key, "default"))
        if key not in _CHOICES:
            text = f"{key.removeprefix('game.')}={text}"
        elif key == "loop" or text in parts or (key == "simulator" and parts):
            text = f"{text} {key}"  # the name alone would be ambiguous
        parts.append(text)
    return ", ".join(parts)
