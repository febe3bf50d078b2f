"""Solving a small tabular game directly, in memory."""

from __future__ import annotations

from egta.profiles.tabular import TabularProfile
from egta.reference.direct import STARTS, Found, direct_rules, find_equilibrium, find_optimum
from egta.result import Result
from egta.run_data import RunData, constant
from egta.starting import AnyStart, start_from
from mfg_envs import Game
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.tabular.rules import CheckedGame


class ConvergenceError(InputError):
    """The direct solver did not reach its tolerance. `result` is the best that it found."""

    result: Result | None = None


def _policy(start: AnyStart | None, rules: CheckedGame) -> Floats | None:
    return None if start is None else start_from(start, rules).policy(rules.n_actions)


def _result(rules: CheckedGame, found: Found, method: str) -> Result:
    profile = TabularProfile.of(rules, found.policy, found.mean_field, tolls=found.tolls)
    result = Result(found.history, RunData.in_memory(rules.game, constant(profile), method=method))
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
    rules = direct_rules(game)
    found = find_equilibrium(rules, _policy(start, rules), tolerance, temperature)
    return _result(rules, found, "reference")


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
    rules = direct_rules(game, is_planner=True)
    found = find_optimum(rules, _policy(start, rules), tolerance, starts, seed)
    return _result(rules, found, "optimum")
