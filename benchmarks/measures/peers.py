"""MFGLib, OpenSpiel and QuantEcon on our games, in float64. Both sides are timed in one job."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np

import egta
import mfg_envs
from benchmarks import games
from benchmarks.measures.solving import Options, timed, tuned_mirror_descent

OUR_ITERATIONS = 500  # of FP, over which the time of one is averaged


def _in_turns(rounds: int, ours: Callable[[], Any], theirs: Callable[[], Any]) -> list[float]:
    """The median CPU seconds of each side. They take turns, so that noise falls on both alike."""
    samples = [[timed(ours)[1], timed(theirs)[1]] for _ in range(rounds)]
    return [median(column) for column in zip(*samples, strict=True)]


def _difference(game: mfg_envs.Game, their_regret: float) -> float:
    """How far their regret of the uniform policy is from ours."""
    return abs(egta.evaluate(game, game.uniform_policy()).regret - their_regret)


def _as_mfglib(game: mfg_envs.Game) -> Any:
    """Our beach bar, with all that does not depend on the crowd computed once."""
    import torch
    from mfglib.env import Environment

    torch.set_default_dtype(torch.float64)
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


def mfglib_iteration(game: str, rounds: int, game_options: Options = None) -> dict[str, Any]:
    """The seconds of one iteration of FP with its regret."""
    from mfglib.alg import FictitiousPlay

    made, count = games.make(game, game_options), 30
    solve = partial(FictitiousPlay().solve, _as_mfglib(made), atol=None, rtol=None)
    difference = _difference(made, float(solve(max_iter=1)[1][0]))
    our_solve = partial(egta.fictitious_play, made, iterations=OUR_ITERATIONS)
    ours, theirs = _in_turns(rounds, our_solve, partial(solve, max_iter=count))
    return {"ours": ours / OUR_ITERATIONS, "theirs": theirs / count, "difference": difference}


def mfglib_race(
    game: str, learning_rates: list[float], tolerance: float, game_options: Options = None
) -> dict[str, Any]:
    """MFGLib's mirror descent to a regret. Ours takes the same steps, and finds the best rate."""
    from mfglib.alg import OnlineMirrorDescent

    best = tuned_mirror_descent(game, learning_rates, 3000, tolerance, game_options)
    environment = _as_mfglib(games.make(game, game_options))
    solve = partial(OnlineMirrorDescent(best["learning_rate"]).solve, environment)
    (_, regrets, _), seconds = timed(partial(solve, max_iter=3000, atol=tolerance, rtol=None))
    return {
        "learning_rate": best["learning_rate"],
        "iterations": len(regrets) - 1,
        "seconds": seconds,
        "difference": abs(float(regrets[-1]) - best["regret"]),
    }


def _uniform_nash_conv(game: Any) -> float:
    from open_spiel.python.mfg.algorithms.nash_conv import NashConv
    from open_spiel.python.policy import UniformRandomPolicy

    return NashConv(game, UniformRandomPolicy(game)).nash_conv()


def openspiel_iteration(game: str, rounds: int, game_options: Options = None) -> dict[str, Any]:
    """The seconds of one iteration of FP with its regret.

    For the beach bar, OpenSpiel runs its own crowd modelling game of the same size, in C++. That
    game's rewards are not ours, so only `chasing` has a `difference` between the regrets.
    """
    import pyspiel
    from open_spiel.python.mfg.algorithms.fictitious_play import FictitiousPlay
    from open_spiel.python.mfg.algorithms.nash_conv import NashConv
    from open_spiel.python.mfg.games import predator_prey

    made, found = games.make(game, game_options), {}
    if game == games.CHASING:
        initial = " ".join(map(str, made.initial.ravel()))
        options = {"size": made.grid.width, "horizon": made.horizon, "init_distrib": initial}
        peer = predator_prey.MFGPredatorPreyGame(predator_prey.THREE_POPULATIONS | options)
        found["difference"] = _difference(made, _uniform_nash_conv(peer))
    else:
        options = {"size": made.n_states, "horizon": made.horizon}
        peer = pyspiel.load_game("mfg_crowd_modelling", options)
    algorithm = FictitiousPlay(peer)

    def iterate() -> float:
        algorithm.iteration()
        return NashConv(peer, algorithm.get_policy()).nash_conv()

    our_solve = partial(egta.fictitious_play, made, iterations=OUR_ITERATIONS)
    ours, theirs = _in_turns(rounds, our_solve, iterate)
    return found | {"ours": ours / OUR_ITERATIONS, "theirs": theirs}


def openspiel_agreement(game: str, game_options: Options = None) -> dict[str, Any]:
    """How far our regret of the uniform policy is from OpenSpiel's, in four rooms or its maze."""
    import pyspiel
    from open_spiel.python.mfg.games.factory import GAME_SETTINGS

    settings = GAME_SETTINGS[f"crowd_modelling_2d_{game.replace(' ', '_')}"] | (game_options or {})
    theirs = _uniform_nash_conv(pyspiel.load_game("mfg_crowd_modelling_2d", settings))
    return {"difference": _difference(games.make(game, game_options), theirs)}


def _bisection(game: Any, tolerance: float) -> tuple[float, int]:
    """The capital at which supply meets demand, and the number of households' problems solved.

    `DiscreteDP` gets its quickest form: sparse, with only the affordable actions.
    """
    from quantecon.markov import DiscreteDP

    transition = game.transition(0, None, 0).tocsr()
    low, high, count = 1.0, game.choices[-1], 0
    values = None
    while high - low > 2 * tolerance:
        capital = (low + high) / 2
        interest, wage = game.prices(capital)
        consumption = (wage * game.income + (1 + interest) * game.assets)[:, None] - game.choices
        states, actions = np.nonzero(consumption > 0)
        moves = transition[states * game.n_actions + actions]
        problem = DiscreteDP(np.log(consumption[states, actions]), moves, 0.96, states, actions)
        solution = problem.solve("policy_iteration", v_init=values)
        values = solution.v
        supply = solution.mc.stationary_distributions[0] @ game.assets
        low, high = (capital, high) if supply > capital else (low, capital)
        count += 1
    return (low + high) / 2, count


def aiyagari(tolerance: float, rounds: int, game_options: Options = None) -> dict[str, Any]:
    """EGTA, and bisection on the capital to within `tolerance` with QuantEcon's `DiscreteDP`."""
    game = games.make("Aiyagari", game_options)
    solve = partial(egta.solve, game, iterations=40, tolerance=1e-5)
    result = solve()
    capital, count = _bisection(game, tolerance)  # which also compiles it
    ours, theirs = _in_turns(rounds, solve, partial(_bisection, game, tolerance))
    return {
        "regret": result.history[-1]["regret"],
        "egta": {
            "capital": result.outcomes["capital"][0],
            "responses": len(result.history) - 1,
            "seconds": ours,
        },
        "bisection": {"capital": capital, "responses": count, "seconds": theirs},
    }
