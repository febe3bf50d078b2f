"""Solving a game in memory."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Generator
from contextlib import closing, nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from egta.baselines import MirrorDescent, make_fictitious_play
from egta.components import Loop, Simulator
from egta.history import Iterations, Limits
from egta.kinds import kind_for
from egta.kinds.base import Start
from egta.kinds.tabular import TabularProfile
from egta.master import MasterPolicy
from egta.method import Callback, Method
from egta.progress import Bar
from egta.psro import EGTA
from egta.reference.direct import STARTS, Found, find_equilibrium, find_optimum, read_small_game
from egta.resources import Execution
from egta.result import Result, RunData, constant
from egta.runs.folder import Run, as_result
from egta.solvers.base import Solver
from mfg_envs import Game
from mfg_envs.kinds import AnyCheckedGame, AnyGame
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.closed_loop import Initial
from mfg_envs.validation import Floats, InputError, NonNegative, validated, warn
from oracles import Responder

AnyStart = Run | ArrayLike
Tolerance = NonNegative | None


def is_table(start: object) -> bool:
    """Whether `start` is meant as a policy table."""
    return isinstance(start, np.ndarray | list | tuple)


def start_from(start: AnyStart, game: AnyCheckedGame) -> Start:
    """A run's solution or a policy table, for a game that must have the same shapes."""
    try:
        if is_table(start):
            return Start(kind_for(game.definition).profile.start_of_table(game, start), {})
        if not isinstance(start, Result | str | os.PathLike):
            kind = type(start).__name__
            raise InputError(f"expected a Result, a run folder or a policy table, not {kind}")
        result = as_result(start)
        run_data = result._run_data
        shares = list(map(np.array, result._row.get("weights", [])))
        mixtures = run_data.profile.as_start(game, run_data.load_strategies, shares)
        return Start(mixtures, run_data.load_memory())
    except InputError as error:
        raise InputError(f"start cannot be used: {error}") from None


@validated
def _results(
    method: Method, iterations: Iterations, tolerance: Tolerance, progress: bool, how: Execution
) -> Generator[Result, None, None]:
    """Check the run at once, and return a generator of its results. Closing it ends any workers."""
    limits = Limits(iterations, tolerance)
    method.require_room(limits)
    method.check(thorough=False)

    def generate() -> Generator[Result, None, None]:
        shown = closing(Bar(iterations)) if progress else nullcontext()
        with how.pool_for(method) as pool, shown as bar:
            yield from method.run(limits, pool, bar, how.callback)
        if advice := method.final_result()._advice():
            warn(advice)

    return generate()


def _final(method: Method, *arguments: Any) -> Result:
    """Run `_results` to the end."""
    deque(_results(method, *arguments), maxlen=0)
    return method.final_result()._loaded()


def _begin(method: EGTA, start: AnyStart | None, iterations: int | None, **names: Any) -> int:
    """Label the EGTA loop, give it its `start`, and return its number of iterations."""
    method.label_with(method="egta", **names)
    if start is not None:
        method.start = start_from(start, method.game)
    name, steps = (getattr(method.runner.oracle, key, None) for key in ("label", "steps"))
    usual = method.kind.iterations({"name": name, "steps": steps})
    return usual if iterations is None else iterations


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
    method = EGTA(game, oracle, solver, simulator, seed, loop)
    total = _begin(method, start, iterations, oracle=oracle, solver=solver, loop=loop)
    return _results(method, total, tolerance, progress, Execution(None, workers, ray))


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
    """Solve `game` by iterative EGTA. Where regret is exact, return the iteration with the least.

    Args:
        oracle: a name of `make_oracle`, or an oracle. By default "exact" for a tabular game,
            "dqn" for an `EnvGame` with `Discrete` actions and no `before_step`, and else "ppo".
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
            the run stops there, and an estimate of regret is judged as a last row is.
        workers: the number of processes, this one included, that share out the best responses, the
            scoring and an `EnvGame`'s envs. The history is the same for any number.
        ray: "HOST:PORT" or "auto", a running Ray cluster that holds the other workers. By default
            there is then one for each of its free CPUs.

    Raises:
        OracleError: the oracle failed. Its `result` holds the iterations before that.
    """
    method = EGTA(game, oracle, solver, simulator, seed, loop)
    total = _begin(method, start, iterations, oracle=oracle, solver=solver, loop=loop)
    method.keeps_best = True
    return _final(method, total, tolerance, progress, Execution(callback, workers, ray))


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
    method.label_with(method="fp", oracle=oracle)
    return _final(method, iterations, tolerance, progress, Execution(callback, workers, ray))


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
    method.label_with(method="omd")
    return _final(method, iterations, tolerance, progress, Execution(callback))


def master_policy(
    game: Game,
    *,
    initial: Initial = None,
    oracle: Responder | str = "ppo",
    iterations: int = 20,
    seed: int = 0,
    tolerance: float | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Train one network that observes the population, and is an equilibrium from any start.

    The game must be tabular, with a horizon. The result is the last iteration, and its
    `policy_from` plays the network. An argument that is not listed here means what it does in
    `solve`.

    Args:
        initial: the starts to train on: a function `f(rng)` that returns (N, X), or an array
            (K, N, X) to draw from. The default draws two bumps on the game's grid, or else from a
            Dirichlet distribution. Up to 64 starts are held out, to measure regret on.
        oracle: "exact", or an on-policy oracle without a memory, such as "ppo".
        tolerance: stop sooner, once both `regret` and `held_out_regret` are at most this.
    """
    method = MasterPolicy(game, oracle, seed, initial)
    method.label_with(method="master", oracle=oracle)
    return _final(method, iterations, tolerance, progress, Execution(callback))


class ConvergenceError(InputError):
    """The direct solver did not reach its tolerance. `result` is the best that it found."""

    result: Result | None = None


def _policy(start: AnyStart | None, game: CheckedGame) -> Floats | None:
    return None if start is None else start_from(start, game).policy(game.n_actions)


def _result(game: CheckedGame, found: Found, method: str) -> Result:
    profile = TabularProfile.of(game, found.policy, found.mean_field, tolls=found.tolls)
    run_data = RunData.in_memory(game.definition, constant(profile), method=method)
    result = Result(found.history, run_data)
    if caveat := profile.caveat():
        warn(caveat)
    if found.failure:
        error = ConvergenceError(found.failure)
        error.result = result
        raise error
    return result


def reference_equilibrium(
    game: Game,
    *,
    tolerance: float | None = None,
    temperature: float = 0.0,
    start: AnyStart | None = None,
) -> Result:
    """Solve a small tabular game directly, to judge learned results against.

    A game may have several equilibria. This returns one of them, which may be unstable.

    Args:
        tolerance: the most regret, 1e-9 by default. With a temperature, it is the largest error in
            the equation of a choice probability. A game that computes in float32 gets a larger
            default, with a warning.
        temperature: if positive, find a logit equilibrium. Its policy is softmax(Q / temperature),
            where Q is soft-optimal against its mean field. Its `regret` is still the ordinary one.
        start: an approximate solution to refine: a policy (N, T, X, A), a result or a run folder.

    Raises:
        InputError: the game is too large.
        ConvergenceError: the tolerance was not reached. Its `result` is the best that was found.
    """
    checked = read_small_game(game)
    found = find_equilibrium(checked, _policy(start, checked), tolerance, temperature)
    return _result(checked, found, "reference")


def social_optimum(
    game: Game,
    *,
    tolerance: float | None = None,
    starts: int = STARTS,
    seed: int = 0,
    start: AnyStart | None = None,
) -> Result:
    """Find the policy of greatest welfare in a small tabular game, which is mean field control.

    The result has that `welfare`, and the `tolls` under which its policy is an equilibrium. Its
    `regret` is the ordinary one, without tolls. Welfare need not be concave, so this is a local
    optimum: the best of those that were reached from several starts.

    Args:
        tolerance: the most regret in the game with tolls, 1e-6 by default. If welfare is larger
            than 1 in size, this is a share of it.
        starts: the number of policies to start from. All but the first are random.
        seed: for those random policies.
        start: the first one, as for `reference_equilibrium`. By default it is the uniform policy.

    Raises:
        InputError: the game is too large.
        ConvergenceError: no start reached the tolerance. Its `result` has the greatest welfare.
    """
    checked = read_small_game(game, is_planner=True)
    found = find_optimum(checked, _policy(start, checked), tolerance, starts, seed)
    return _result(checked, found, "optimum")
