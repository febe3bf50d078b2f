"""Solving a game in memory."""

from __future__ import annotations

from contextlib import closing, nullcontext

from threadpoolctl import threadpool_limits

from egta.empirical.simulators import Simulator
from egta.methods.base import MAX_ITERATIONS, Method, is_finished
from egta.methods.egta_loop import BACKENDS, EGTA
from egta.methods.fictitious_play import make_fictitious_play
from egta.methods.loops import Loop
from egta.methods.mirror_descent import MirrorDescent
from egta.progress import Bar
from egta.reports.groups import Run
from egta.result import Origin, Result
from egta.solvers.base import Solver
from egta.stalls import stall_advice
from egta.starting import start_from
from mfg_envs import Game
from mfg_envs.games.kinds import AnyGame, check_rules, kind_of
from mfg_envs.inputs.checks import flag, number, warn, whole
from oracles import Oracle, OracleError


def one_blas_thread() -> threadpool_limits:
    """Threads slow our small products down, and would make rounding depend on the core count."""
    return threadpool_limits(limits=1, user_api="blas")


def _result(method: Method, choices: dict[str, object]) -> Result:
    origin = Origin.in_memory(
        method.rules.game, method.profile(), method.strategies, method.transferable(), **choices
    )
    return origin.result(method.history)


def _run(
    loop: Method, iterations: int, tolerance: float | None, progress: bool, /, **choices: object
) -> Result:
    iterations = whole(iterations, "iterations", 0, MAX_ITERATIONS)
    tolerance = None if tolerance is None else number(tolerance, "tolerance", 0)
    loop.require_room(iterations, tolerance)
    with (
        one_blas_thread(),
        closing(Bar(iterations)) if flag(progress, "progress") else nullcontext() as bar,
    ):
        check_rules(loop.rules, thorough=False)
        try:
            while not is_finished(loop.history, iterations, tolerance):
                row = loop.step(iterations, tolerance).row
                if bar:
                    bar.show(row)
        except OracleError as error:
            error.result = _result(loop, choices) if loop.history else None
            raise
        result = _result(loop, choices)
    if progress and (advice := stall_advice(result.history)):
        warn(advice)
    return result


def _named(oracle: object, game: AnyGame) -> object:
    return BACKENDS[kind_of(game)].defaults["oracle"] if oracle is None else oracle


def solve(
    game: AnyGame,
    *,
    oracle: Oracle | str | None = None,
    solver: Solver | str = "surrogate-rd",
    iterations: int | None = None,
    seed: int = 0,
    tolerance: float | None = None,
    simulator: Simulator | str | None = None,
    loop: Loop | str = "auto",
    start: Run | None = None,
    progress: bool = False,
) -> Result:
    """Solve `game` by iterative EGTA.

    Args:
        oracle: a name of `make_oracle`, or an oracle. By default "exact";
            for a particle game "ppo".
        solver: "fp", "rd", "regularized-rd", "surrogate-rd", "newton", or a `Solver`.
        iterations: the number of EGTA iterations. Each finds a best response for each population.
            The default is 20, or 36 in a tabular game if the oracle's `steps` are "auto".
        seed: the same seed gives the same history.
        tolerance: stop sooner, once regret, or its upper confidence limit, is at most this.
        simulator: "exact", "sampled", or one from `make_simulator`. By default "exact";
            for a particle game "sampled".
        loop: "auto" uses soft strategies and start regions where the solver and the game can.
            "paper" is the paper's loop. Or one from `make_loop`.
        start: a result or a run folder of a game with the same shapes. The loop begins with its
            strategies and weights, and the oracle with its networks if they fit.
        progress: show a progress bar, in a terminal or a notebook.

    Raises:
        OracleError: the oracle failed. Its `result` holds the iterations before that.
    """
    choices = {"oracle": _named(oracle, game), "solver": solver, "loop": loop}
    method = EGTA(game, oracle, solver, simulator, seed, loop)
    if start is not None:
        method.start = start_from(start, method.rules)
    iterations = method.usual_iterations if iterations is None else iterations
    return _run(method, iterations, tolerance, progress, method="egta", **choices)


def fictitious_play(
    game: AnyGame,
    *,
    iterations: int = 100,
    oracle: Oracle | str | None = None,
    seed: int = 0,
    tolerance: float | None = None,
    simulator: Simulator | str | None = None,
    progress: bool = False,
) -> Result:
    """Solve `game` by fictitious play. The arguments are those of `solve`.

    Only a particle game takes a `simulator`, whose `players` then sets the size of its rollouts.
    """
    method = make_fictitious_play(game, oracle, seed, simulator)
    return _run(method, iterations, tolerance, progress, method="fp", oracle=_named(oracle, game))


def mirror_descent(
    game: Game,
    *,
    iterations: int = 100,
    learning_rate: float = 0.3,
    tolerance: float | None = None,
    progress: bool = False,
) -> Result:
    """Solve `game` by online mirror descent. The other arguments are those of `solve`."""
    return _run(MirrorDescent(game, learning_rate), iterations, tolerance, progress, method="omd")
