"""The benchmarks' games, under the names that the manual gives them."""

import math
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mfg_envs
from examples import sis
from examples.aiyagari import Aiyagari
from examples.charging import Charging
from examples.common_risk import CommonRisk
from examples.crowd_motion import CrowdMotion
from examples.execution import Execution
from examples.exploration import Exploration
from examples.investors import Investors
from examples.savings import Savings
from examples.systemic_risk import SystemicRisk

DEFAULT_JOB = "1-D(50, 20)"
SMALL_RING = "1-D(24, 12)"
LARGE_RING = "1-D(100, 30)"
LARGE_TORUS = "2-D(100, 30)"
CHASING = "chasing(5, 10)"
FLOOR_PLAN = "a bar in four rooms"
SHOCKED = "linear-quadratic with a shock"
MFGLIB_GAMES = (
    *("beach_bar", "building_evacuation", "conservative_treasure_hunting", "crowd_motion"),
    *("equilibrium_price", "left_right", "linear_quadratic", "random_linear"),
    *("rock_paper_scissors", "susceptible_infected"),
)


def _built_in(name: str, **options: Any) -> Callable[..., Any]:
    return partial(mfg_envs.make_game, name, **options)


def _floor_plan(**options: Any) -> mfg_envs.Game:
    config = Path(__file__).parents[1] / "examples" / "four-rooms.toml"
    return mfg_envs.make_game(**tomllib.loads(config.read_text("utf-8"))["game"] | options)


def _maze(**options: Any) -> mfg_envs.Game:
    """The game of the four rooms, with the walls and the horizon of OpenSpiel's maze."""
    from open_spiel.python.mfg.games.crowd_modelling_2d import MAZE

    walls = set(MAZE["forbidden_states"].strip("[]").split(";"))
    side = range(MAZE["size"])
    rows = [["#" if f"{x}|{y}" in walls else "." for x in side] for y in side]
    rows[1][1] = "S"
    floor_plan = "\n".join("".join(row) for row in rows)
    return Exploration(floor_plan, **{"horizon": MAZE["horizon"]} | options)


def _from_mfglib(name: str) -> mfg_envs.Game:
    import torch
    from mfglib.env import Environment

    torch.set_default_dtype(torch.float64)
    return mfg_envs.from_mfglib(getattr(Environment, name)())


PAPER_GAMES = {
    **{
        f"1-D({size}, {horizon})": _built_in("beach-bar-1d", size=size, horizon=horizon)
        for size in (10, 50, 100)
        for horizon in (10, 20, 30)
    },
    **{
        f"2-D(100, {horizon})": _built_in("beach-bar-2d", size=10, horizon=horizon)
        for horizon in (10, 20, 30)
    },
    CHASING: _built_in("chasing", size=5, horizon=10),
}
GAMES: dict[str, Callable[..., Any]] = {
    **PAPER_GAMES,
    SMALL_RING: _built_in("beach-bar-1d", size=24, horizon=12),
    "SIS": sis.make,
    FLOOR_PLAN: _floor_plan,
    "four rooms": Exploration,
    "maze": _maze,
    "beach-bar-2d": _built_in("beach-bar-2d"),
    "beach-bar-closing": _built_in("beach-bar-closing"),
    "stationary beach-bar-1d": _built_in("beach-bar-1d", horizon=math.inf, discount=0.9),
    "stationary beach-bar-2d": _built_in("beach-bar-2d", horizon=math.inf, discount=0.9),
    "Aiyagari": Aiyagari,
    **{name: partial(_from_mfglib, name) for name in MFGLIB_GAMES},
    "linear-quadratic, dim 2": _built_in("linear-quadratic"),
    "linear-quadratic, dim 10": _built_in("linear-quadratic", dim=10),
    SHOCKED: _built_in("linear-quadratic", shock=1),
    "beach-bar-continuous": _built_in("beach-bar-continuous"),
    "chasing-continuous": _built_in("chasing-continuous"),
    "execution": Execution,
    "systemic risk": SystemicRisk,
    "savings": Savings,
    "crowd motion": CrowdMotion,
    "charging": Charging,
    "common risk": CommonRisk,
    "investors": Investors,
}


def make(name: str, options: dict[str, Any] | None = None) -> Any:
    return GAMES[name](**options or {})
