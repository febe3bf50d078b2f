"""The learners of the deep baselines, whose reply is the population's next policy."""

from dataclasses import replace
from typing import Any

from stable_baselines3 import DQN

from mfg_envs.kinds import AnyGame
from mfg_envs.validation import InputError, warn
from oracles.base import Reply, Request, Responder
from oracles.deep.defaults import is_on_policy
from oracles.deep.learner import Learner, best_response, self_play
from oracles.deep.munchausen import MunchausenDQN
from oracles.deep.oracle import SB3Oracle
from oracles.deep.vec_env import DEFAULT_SHARE

_MUNCHAUSEN = {"gradient_steps": 3}  # a softmax needs more accurate Q-values than an argmax does


class _Baseline(Responder):
    """Trains one network for each population through a whole run, with the `oracle`'s options."""

    def __init__(self, oracle: SB3Oracle) -> None:
        if not oracle.learner.warm_start:
            raise InputError("this method trains one network throughout, so it needs warm_start")
        if oracle.self_play is not None:
            warn("oracle.self_play has no effect with this method, which has no best response")
        self._learner = oracle.learner
        self.label = oracle.label
        self.learns_from_stored_steps = oracle.replays_stored_steps
        self.can_run_in_worker = oracle.can_run_in_worker


class SelfPlayLearner(_Baseline):
    """Spends the whole budget on a round of self-play."""

    def __init__(self, oracle: object) -> None:
        if not isinstance(oracle, SB3Oracle) or not is_on_policy(oracle.learner.algorithm):
            raise InputError("this method needs an on-policy oracle of SB3, such as ppo")
        super().__init__(oracle)

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any]:
        steps = self._learner.budget(Request(game))
        return self._learner.for_self_play(game, steps).hyperparameters_for(game, steps)

    def respond(self, request: Request) -> Reply:
        steps = self._learner.budget(request)
        return self_play(self._learner, request, steps, steps)


class MunchausenLearner(_Baseline):
    """Takes one step of deep Munchausen online mirror descent."""

    def __init__(self, oracle: object, temperature: float, alpha: float) -> None:
        if not isinstance(oracle, SB3Oracle) or oracle.learner.algorithm is not DQN:
            raise InputError("this method needs the oracle dqn")
        super().__init__(oracle)
        if self._learner.hyperparameters.get("n_steps", 1) != 1:
            raise InputError("Munchausen's targets look one step ahead, so n_steps must be 1")
        self._settings = {"temperature": temperature, "alpha": alpha}

    def _learner_for(self, game: AnyGame) -> Learner:
        learner = self._learner.for_fixed_policy(game)
        if learner.follow_crowd is None and learner.observation == "one-hot":
            # The targets evaluate the population's policy, so most players follow it.
            learner = replace(learner, follow_crowd=DEFAULT_SHARE)
        hyperparameters = _MUNCHAUSEN | learner.hyperparameters | self._settings
        return replace(learner, algorithm=MunchausenDQN, hyperparameters=hyperparameters)

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any]:
        steps = self._learner.budget(Request(game))
        return self._learner_for(game).hyperparameters_for(game, steps)

    def respond(self, request: Request) -> Reply:
        steps = self._learner.budget(request)
        learner = self._learner_for(request.game)
        return best_response(learner, request, steps, steps, is_greedy=False)
