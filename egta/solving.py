"""Solving a game in memory."""

from __future__ import annotations

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing

import numpy as np

from egta.history import Iterations, Limits
from egta.kinds import kind_for
from egta.methods.base import Method
from egta.methods.egta_loop import EGTA
from egta.methods.fictitious_play import make_fictitious_play
from egta.methods.loops import Loop
from egta.methods.mirror_descent import MirrorDescent
from egta.progress import Bar
from egta.record import Record
from egta.resources import Resources
from egta.result import Result
from egta.simulators import Simulator
from egta.solvers.base import Solver
from egta.starting import AnyStart, start_from
from mfg_envs import Game
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import NonNegative, validated
from mfg_envs.inputs.declared import checked_function
from oracles import Responder

Callback = Callable[[Result], object]


def asks_to_stop(callback: Callback | None, result: Result) -> bool:
    """Call `callback`. Only False stops a run, so a function that returns nothing does not."""
    answer = None if callback is None else callback(result)
    return isinstance(answer, bool | np.bool_) and not answer


@validated
def _results(
    method: Method,
    iterations: Iterations,
    tolerance: NonNegative | None,
    progress: bool,
    resources: Resources,
    /,
    **choices: object,
) -> Generator[Result, None, None]:
    """Check the run at once, and return a generator of its results. Closing it ends any workers."""
    limits = Limits(iterations, tolerance)
    method.choices = choices
    method.require_room(limits)
    method.check(thorough=False)

    def generate() -> Generator[Result, None, None]:
        with ExitStack() as stack:
            pool = stack.enter_context(resources.pool_for(method))
            bar = stack.enter_context(closing(Bar(limits.iterations))) if progress else None

            def show(record: Record) -> None:
                if bar:
                    bar.show(record.row)

            yield from method.run(limits, pool, show)

    return generate()


def _last(results: Generator[Result, None, None], callback: Callback | None) -> Result:
    """Run to the end, or until `callback` asks to stop."""
    checked_function(callback, "callback", "result")
    with closing(results):
        for result in results:
            if asks_to_stop(callback, result):
                break
    return result._loaded()


def _named(oracle: object, game: AnyGame) -> object:
    return kind_for(game).default_oracle if oracle is None else oracle


def iterate(
    game: AnyGame,
    *,
    oracle: Responder | str | None = None,
    solver: Solver | str = "surrogate-rd",
    iterations: int | None = None,
    seed: int = 0,
    tolerance: float | None = None,
    simulator: Simulator | str | None = None,
    loop: Loop | str = "auto",
    start: AnyStart | None = None,
    progress: bool = False,
    workers: int | None = None,
    ray: str | None = None,
) -> Generator[Result, None, None]:
    """Yield the `Result` of each iteration of `solve`, from iteration 0 on.

    The arguments are those of `solve`. An iteration runs only when its result is asked for, so
    `break` ends the run. A result stays as it was when the loop goes on. Its policy and outcomes
    are computed when it is first read, and reading only its `regret` costs nothing.
    """
    choices = {"oracle": _named(oracle, game), "solver": solver, "loop": loop}
    method = EGTA(game, oracle, solver, simulator, seed, loop)
    if start is not None:
        method.start = start_from(start, method.rules)
    if iterations is None:
        steps = getattr(method.runner.oracle, "steps", None)
        iterations = kind_for(game).iterations(steps)
    return _results(
        method, iterations, tolerance, progress, Resources(workers, ray), method="egta", **choices
    )


def solve(
    game: AnyGame,
    *,
    oracle: Responder | str | None = None,
    solver: Solver | str = "surrogate-rd",
    iterations: int | None = None,
    seed: int = 0,
    tolerance: float | None = None,
    simulator: Simulator | str | None = None,
    loop: Loop | str = "auto",
    start: AnyStart | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    workers: int | None = None,
    ray: str | None = None,
) -> Result:
    """Solve `game` by iterative EGTA.

    Args:
        oracle: a name of `make_oracle`, or an oracle. By default "exact";
            for a particle game or an `EnvGame`, "ppo".
        solver: "fp", "rd", "regularized-rd", "surrogate-rd", "newton", or a `Solver`.
        iterations: the number of EGTA iterations. Each finds a best response for each population.
            The default is 20. If the oracle's `steps` are "auto", it is 36 in a tabular game, and
            15 in any other.
        seed: the same seed gives the same history.
        tolerance: stop sooner, once regret, or its upper confidence limit, is at most this.
        simulator: "exact", "sampled", or one from `make_simulator`. By default "exact";
            for a particle game or an `EnvGame`, "sampled".
        loop: "auto" uses soft strategies and start regions where the solver and the game can.
            "paper" is the paper's loop. Or one from `make_loop`.
        start: a result or a run folder of a game with the same shapes. The loop begins with its
            strategies and weights, and the oracle with its networks if they fit. A tabular game
            also takes a policy (N, T, X, A), and the result of a stationary game.
        progress: show a progress bar, in a terminal or a notebook.
        callback: `f(result)`, which is called after each iteration from 0 on. If it returns False,
            the run stops there.
        workers: the number of processes, this one included, that share out the best responses, the
            scoring and an `EnvGame`'s envs. The history is the same for any number.
        ray: "HOST:PORT" or "auto", a running Ray cluster that holds the other workers. By default
            there is then one for each of its free CPUs.

    Raises:
        OracleError: the oracle failed. Its `result` holds the iterations before that.
    """
    results = iterate(
        game,
        oracle=oracle,
        solver=solver,
        iterations=iterations,
        seed=seed,
        tolerance=tolerance,
        simulator=simulator,
        loop=loop,
        start=start,
        progress=progress,
        workers=workers,
        ray=ray,
    )
    return _last(results, callback)


def fictitious_play(
    game: AnyGame,
    *,
    iterations: int = 100,
    oracle: Responder | str | None = None,
    seed: int = 0,
    tolerance: float | None = None,
    simulator: Simulator | str | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    workers: int | None = None,
    ray: str | None = None,
) -> Result:
    """Solve `game` by fictitious play. The arguments are those of `solve`.

    A tabular game takes no `simulator`. In any other, its `players` sets the rollouts' size.
    """
    method = make_fictitious_play(game, oracle, seed, simulator)
    choices = {"method": "fp", "oracle": _named(oracle, game)}
    return _last(
        _results(method, iterations, tolerance, progress, Resources(workers, ray), **choices),
        callback,
    )


def mirror_descent(
    game: Game,
    *,
    iterations: int = 100,
    learning_rate: float = 0.3,
    tolerance: float | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Solve `game` by online mirror descent. The other arguments are those of `solve`."""
    method = MirrorDescent(game, learning_rate)
    return _last(
        _results(method, iterations, tolerance, progress, Resources(), method="omd"), callback
    )
