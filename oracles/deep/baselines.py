"""The learners of the deep baselines, whose reply is the population's next policy."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import InputError, number, positive, warn
from oracles.deep.sb3 import SB3Oracle
from oracles.protocol import Reply, Request, Responder

if TYPE_CHECKING:
    from oracles.deep.learner import Learner

_MUNCHAUSEN = {"gradient_steps": 3}  # a softmax needs more accurate Q-values than an argmax does


class _Baseline(Responder):
    """Trains one network for each population through a whole run, with the `oracle`'s options."""

    def __init__(self, oracle: object, needed: str) -> None:
        if not isinstance(oracle, SB3Oracle) or not self._can_use(oracle._algorithm):
            raise InputError(f"this method needs {needed}")
        if not oracle._warm_start:
            raise InputError("this method trains one network throughout, so it needs warm_start")
        if oracle.self_play is not None:
            warn("oracle.self_play has no effect with this method, which has no best response")
        self._oracle = oracle
        self.label = oracle.label
        self.can_run_in_worker = oracle.can_run_in_worker

    @staticmethod
    @abstractmethod
    def _can_use(algorithm: Any) -> bool: ...

    @abstractmethod
    def _learner(self, game: AnyGame, steps: int) -> Learner: ...

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any]:
        """Return all the hyperparameters that SB3 will train with on `game`."""
        steps = self._oracle._budget(Request(game))
        return self._learner(game, steps).hyperparameters_for(game, steps)

    def given_hyperparameters(self) -> dict[str, Any]:
        """Return the algorithm and the user's hyperparameters, for a run to take checksums of."""
        return self._oracle.given_hyperparameters()

    def reset(self) -> None:
        super().reset()
        self._oracle.reset()


class SelfPlayLearner(_Baseline):
    """Spends the whole budget on a round of self-play."""

    def __init__(self, oracle: object) -> None:
        super().__init__(oracle, "an on-policy oracle of Stable-Baselines3, such as ppo")

    @staticmethod
    def _can_use(algorithm: Any) -> bool:
        from oracles.deep.defaults import is_on_policy

        return is_on_policy(algorithm)

    def _learner(self, game: AnyGame, steps: int) -> Learner:
        return self._oracle._learner.for_self_play(game, steps)

    def respond(self, request: Request) -> Reply:
        steps = self._oracle._budget(request)
        return self._oracle._self_play_round(request, steps, steps, is_alone=True)


class MunchausenLearner(_Baseline):
    """Takes one step of deep Munchausen online mirror descent."""

    def __init__(self, oracle: object, temperature: float, alpha: float) -> None:
        super().__init__(oracle, "the oracle dqn")
        if self._oracle._hyperparameters.get("n_steps", 1) != 1:
            raise InputError("Munchausen's targets look one step ahead, so n_steps must be 1")
        self._settings = {
            "temperature": positive(temperature, "temperature"),
            "alpha": number(alpha, "alpha", 0, 1),
        }

    @staticmethod
    def _can_use(algorithm: Any) -> bool:
        from stable_baselines3 import DQN

        return algorithm is DQN

    def _learner(self, game: AnyGame, steps: int) -> Learner:
        from oracles.deep.behaviour import DEFAULT_SHARE
        from oracles.deep.munchausen import MunchausenDQN

        learner = self._oracle._learner.for_fixed_policy(game)
        if learner.follow_crowd is None and learner.observation == "one-hot":
            # The targets evaluate the population's policy, so most players follow it.
            learner = replace(learner, follow_crowd=DEFAULT_SHARE)
        hyperparameters = _MUNCHAUSEN | learner.hyperparameters | self._settings
        return replace(learner, algorithm=MunchausenDQN, hyperparameters=hyperparameters)

    def respond(self, request: Request) -> Reply:
        steps = self._oracle._budget(request)
        learner = self._learner(request.game, steps)
        return self._oracle._best_response(request, learner, steps, steps, is_greedy=False)
