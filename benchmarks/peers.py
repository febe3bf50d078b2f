"""Speed against MFGLib and OpenSpiel, in float64 on one thread. About five minutes."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from harness import CHASING, LARGE_RING, finish, make, seconds, side_by_side, table, title, verdict

import numpy as np
import pyspiel
import torch
from mfglib.alg import FictitiousPlay, OnlineMirrorDescent
from mfglib.env import Environment
from open_spiel.python.mfg.algorithms import fictitious_play, nash_conv
from open_spiel.python.mfg.games import predator_prey
from open_spiel.python.policy import UniformRandomPolicy

import egta
import mfg_envs

STEP_SIZES = np.arange(1, 31) / 20


def as_mfglib(game: mfg_envs.Game) -> Environment:
    """Our beach bar, with all that does not depend on the crowd computed once."""
    _, horizon, states, actions = game.policy_shape
    full = np.full((1, states, actions), 1 / actions)  # mass one everywhere, where the log is zero
    fixed = torch.tensor(game.reward(0, full, 0))
    moves = torch.tensor(game.transition(0, full, 0).toarray().T.reshape(states, states, actions))
    moves = moves.contiguous()
    return Environment(
        T=horizon - 1,
        S=(states,),
        A=(actions,),
        mu0=torch.tensor(game.initial[0]),
        r_max=60.0,
        reward_fn=lambda env, t, crowd: fixed - torch.log(crowd.sum(-1, keepdim=True) + 1e-25),
        transition_fn=lambda env, t, crowd: moves,
    )


def our_iteration(game: mfg_envs.Game) -> Callable[[], float]:
    return lambda: seconds(lambda: egta.fictitious_play(game, iterations=500)) / 500


def mfglib_iteration(environment: Environment) -> float:
    return FictitiousPlay().solve(environment, max_iter=30, atol=None, rtol=None)[2][-1] / 30


def openspiel_iteration(game: Any) -> Callable[[], float]:
    algorithm = fictitious_play.FictitiousPlay(game)

    def iterate() -> float:
        algorithm.iteration()
        return nash_conv.NashConv(game, algorithm.get_policy()).nash_conv()

    return lambda: seconds(iterate)


def openspiel_chasing() -> Any:
    initial = " ".join(map(str, make(CHASING).initial.ravel()))
    options = {"size": CHASING[1], "horizon": CHASING[2], "init_distrib": initial}
    game = predator_prey.MFGPredatorPreyGame({**predator_prey.THREE_POPULATIONS, **options})
    regret = nash_conv.NashConv(game, UniformRandomPolicy(game)).nash_conv()
    if not math.isclose(regret, egta.fictitious_play(make(CHASING), iterations=0).regret):
        raise RuntimeError("OpenSpiel was not given our game")
    return game


def iterations() -> Iterator[list[Any]]:
    environment = as_mfglib(make(LARGE_RING))
    # OpenSpiel's C++ game, which is quicker than its Python one.
    crowd = pyspiel.load_game(
        "mfg_crowd_modelling", {"size": LARGE_RING[1], "horizon": LARGE_RING[2]}
    )
    for instance, peer, measure, target in [
        (LARGE_RING, "MFGLib", lambda: mfglib_iteration(environment), 30),
        (LARGE_RING, "OpenSpiel", openspiel_iteration(crowd), 1000),
        (CHASING, "OpenSpiel", openspiel_iteration(openspiel_chasing()), 1000),
    ]:
        ours, theirs = side_by_side(5, our_iteration(make(instance)), measure)
        ratio = theirs / ours
        yield [
            title(instance),
            peer,
            1e3 * ours,
            1e3 * theirs,
            ratio,
            f"{target:,}: {verdict(ratio >= target)}",
        ]


def race() -> Iterator[list[Any]]:
    game, stop = make(LARGE_RING), {"iterations": 3000, "tolerance": 0.01}
    # Both mirror descents take the same steps, as checked below, so ours finds the best size.
    counts = [
        len(egta.mirror_descent(game, learning_rate=r, **stop).history) - 1 for r in STEP_SIZES
    ]
    rate, environment, reached = float(STEP_SIZES[np.argmin(counts)]), as_mfglib(game), {}

    def theirs() -> float:
        _, regrets, times = OnlineMirrorDescent(rate).solve(
            environment, max_iter=3000, atol=0.01, rtol=None
        )
        if len(regrets) - 1 != min(counts) or not math.isclose(regrets[0], 6.756277777835663):
            raise RuntimeError("MFGLib was not given our game")
        reached["MFGLib mirror descent"] = len(regrets) - 1
        return times[-1]

    def ours(label: str, method: Callable[..., egta.Result], **options: Any) -> Callable[[], float]:
        return lambda: seconds(
            lambda: reached.update({label: len(method(game, **options, **stop).history) - 1})
        )

    times = side_by_side(
        3,
        ours("EGTA with newton", egta.solve, solver="newton"),
        ours("EGTA, the default", egta.solve),
        theirs,
    )
    for (label, count), time in zip(reached.items(), times, strict=True):
        target = f"5: {verdict(time >= 5 * times[0])}" if label.startswith("MFGLib") else ""
        yield [
            f"{label}, step {rate:g}" if "mirror" in label else label,
            count,
            time,
            time / times[0],
            target,
        ]


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    columns = ["game", "peer", "ours, ms", "theirs, ms", "ratio", "target"]
    table("One FP iteration with its regret", columns, iterations())
    columns = ["method", "iterations", "seconds", "times newton's", "target"]
    table(f"Time to regret 0.01 on {title(LARGE_RING)}", columns, race())
    finish()
