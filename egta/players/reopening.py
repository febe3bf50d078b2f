"""Getting a result's game and strategies back, to play it."""

import math
from typing import Any

from egta.empirical.strategy import Strategy
from egta.evaluation import Evaluation
from egta.jobs.build import build
from egta.result import Result
from egta.runs.folder import RunFolder
from mfg_envs.games.kinds import tabular_rules
from mfg_envs.inputs.checks import InputError, warn
from mfg_envs.inputs.names import is_plugin
from mfg_envs.particles.fingerprint import changed_part
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import checked_rollout
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.frozen import require_allowed
from mfg_envs.tabular.rules import Rules


def game_of(result: Result) -> Any:
    """The game in memory, or that of a run's config, whose module is then imported."""
    origin = result._origin
    return build("game", origin.settings) if origin.game is None else origin.game


def changed(how: str) -> InputError:
    """The error for a game that is not the one that was solved."""
    return InputError(f"the game has changed since it was solved: {how}")


def reevaluate(result: Result) -> Evaluation:
    """Score a tabular result again, and refuse it if its game has changed since."""
    rules = tabular_rules(
        game_of(result), "the check with finitely many players", "use egta.rollout"
    )
    if rules.policy_shape != result.policy.shape:
        raise changed("its shape differs")
    require_allowed(result.policy, rules.allowed, "the game has changed: the solved policy")
    evaluation = Evaluation(rules, induce(rules, result.policy))
    score, last = evaluation.score, result.history[-1]
    pairs = [
        (result.regret, score.regret),
        *zip(last.get("values", ()), score.values, strict=False),
    ]
    slack = max(1e-6, 100 * rules.rounding) * max(1, *abs(score.values))
    if not all(math.isclose(was, now, rel_tol=1e-6, abs_tol=slack) for was, now in pairs):
        raise changed(f"the policy's regret was {result.regret:.6g}, and is now {score.regret:.6g}")
    return evaluation


def reread_particle_game(result: Result) -> ParticleRules:
    """The game of a particle result, which is refused if it has changed since it was solved."""
    origin = result._origin
    rules = ParticleRules(game_of(result))
    try:
        played = checked_rollout(rules, result.mean_field)
        inputs = rules.observe(0, played.states[0, 0, :1], 0).shape[1]
        for mixture in result.policy:
            for strategy in mixture.strategies:
                strategy.require_fit(rules, inputs)
    except InputError as error:
        raise changed(str(error)) from None
    if origin.fingerprint is None:
        if is_plugin(origin.settings["game"]["name"]):
            warn("a run of format 2 cannot show whether its game has changed since it was solved")
    elif part := changed_part(rules, played, origin.fingerprint):
        raise changed(f"its {part} differs")
    return rules


def strategies_of(result: Result, rules: Rules) -> list[list[Strategy]]:
    """Each population's strategy set, which is empty for a method that keeps none."""
    origin = result._origin
    if origin.folder is None:
        return origin.strategies or [[] for _ in result.policy]
    if "strategies" not in result.history[0]:
        return [[] for _ in result.policy]
    return RunFolder(origin.folder).read_strategies(result.history, list(rules.uniform_policy()))
