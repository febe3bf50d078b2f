"""Format versions, and the migrations that keep an older run as it was.

The SB3 oracle's side of this is in `oracles/deep/legacy.py`. The records that format 4 adds are
read as absent in an older run.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from egta.settings.objects import is_object_name
from mfg_envs import InputError, make_game
from mfg_envs.envs.layout import Layout, layout_of
from mfg_envs.games.kinds import rules_of

FORMAT_VERSION = 4
DAMPED_SOLVERS = ("regularized-rd", "surrogate-rd")  # those with the option `inertia`
_DEEP_ORACLES = ("ppo", "dqn", "a2c", "sac", "td3", "maskable-ppo", "qrdqn", "oracles:SB3Oracle")

# For each version, the options that it lacked or that have other defaults now, as it had them.
_FORMER: dict[int, dict[tuple[str, str], dict[str, Any]]] = {
    1: {
        **{
            ("game", name): {"discount": 1.0}
            for name in ("beach-bar-1d", "beach-bar-2d", "chasing")
        },
        ("simulator", "sampled"): {"planner": False},
        ("oracle", "ppo"): {"recipe": 1, "steps": 200_000},
        ("oracle", "dqn"): {"recipe": 1, "steps": 200_000},
        ("oracle", "oracles:SB3Oracle"): {"recipe": 1, "steps": 200_000},
        ("solver", "regularized-rd"): {"inertia": 0.35},
        ("solver", "surrogate-rd"): {
            "inertia": 0.35,
            "steps": 50,
            "regret_threshold": 0.05,
            "form": "difference",
            "distance_threshold": 0.1,
            "model_steps": 5,
        },
    },
    2: {
        ("game", "linear-quadratic"): {"shock": 0.0},
        **{
            ("oracle", name): {"recipe": 2, "steps": 200_000, "self_play": 0.0}
            for name in _DEEP_ORACLES
        },
        ("simulator", "sampled"): {"planner": False},
        **{("solver", name): {"inertia": 0.35} for name in DAMPED_SOLVERS},
        ("loop", "auto"): {"accurate": True},
    },
    3: {
        **{("oracle", name): {"self_play": 0.0} for name in _DEEP_ORACLES},
        ("loop", "auto"): {"accurate": True},
    },
}


def default_loop(version: int) -> str:
    """Format 1 had no choice of loop, and always ran the paper's."""
    return "paper" if version == 1 else "auto"


def former_defaults(version: int, kind: str, name: object) -> dict[str, Any]:
    """The options with which the component `name` works as it did in `version`."""
    return dict(_FORMER.get(version, {}).get((kind, str(name)), {}))


def outdated_options(
    config: Mapping[str, Any], saved: Mapping[str, Any]
) -> Iterator[tuple[str, str]]:
    """Yield each component and option in which `saved` has format 3's default and `config` not.

    No earlier format could be resumed by calling `egta.train` again.
    """
    former = {
        (kind, option): value
        for (kind, _), options in _FORMER[3].items()
        for option, value in options.items()
    }
    for (kind, option), value in former.items():
        if kind in config and saved.get(kind, {}).get(option) == value != config[kind].get(option):
            yield kind, option


def migrate(config: dict[str, Any], version: int) -> dict[str, Any]:
    """The saved config of an older run, with the options that keep its method as it was."""
    migrated = dict(config)
    if version == 1 and config.get("method") == "egta":
        migrated.setdefault("loop", {"name": default_loop(version)})
    for kind, table in config.items():
        if isinstance(table, dict):
            former = former_defaults(version, kind, table.get("name"))
            migrated[kind] = table | {key: former[key] for key in former if key not in table}
    oracle = migrated.get("oracle", {})
    if version == 3 and is_object_name(oracle.get("name")) and "recipe" in oracle:
        migrated["oracle"] = former_defaults(version, "oracle", "ppo") | oracle  # an SB3Oracle
    return migrated


def as_trained_today(hyperparameters: Mapping[str, Any]) -> dict[str, Any]:
    """Format 3 recorded those of mirrored sampling apart, since only some responses used it."""
    merged = {**hyperparameters, **hyperparameters.get("mirrored_sampling", {})}
    merged.pop("mirrored_sampling", None)
    return merged


def sweep_version(marker: dict[str, Any]) -> object:
    """The format that a sweep began in, from its sweep.json. Format 1 did not record it."""
    return marker.get("begun_in_format", 1)


def migrate_layout(layout: Layout, config: dict[str, Any]) -> Layout:
    """Format 1 kept only a layout's walls. A built-in game is built again for the rest."""
    if not layout.moves.size and ("game", config["game"].get("name", "")) in _FORMER[1]:
        with suppress(InputError):
            whole = layout_of(rules_of(make_game(**config["game"])), None)
            return whole if whole.walls.shape == layout.walls.shape else layout
    return layout
