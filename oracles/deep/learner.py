"""An SB3 algorithm with its options: how a model is built for a request, and how it is trained."""

import copy
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from gymnasium.spaces import flatdim
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from mfg_envs.envs.factories import BatchedEnv
from mfg_envs.envs.task import episode_length
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import InputError
from oracles.deep import behaviour, defaults, masking, training
from oracles.deep.callbacks import Callbacks
from oracles.deep.exploration import MirroredExploration
from oracles.deep.hyperparameters import (
    effective_hyperparameters,
    hyperparameter_names,
    require_room,
)
from oracles.deep.random_search import is_random_search, require_suitable
from oracles.deep.setups import TrainingSetup, setup_for
from oracles.deep.torch_scope import sb3_scope
from oracles.deep.vec_env import OracleVecEnv
from oracles.protocol import Arrays, Curves, Request

FULL_STEPS = 200_000


@dataclass(frozen=True)
class Trainer:
    """A model that is ready to train.

    Attributes:
        hyperparameters: All that it was built with, as JSON values.
        is_mirrored: Whether it explores by mirrored sampling.
        given: The names of the hyperparameters that the user chose.
    """

    model: BaseAlgorithm
    envs: BatchedEnv
    setup: TrainingSetup
    hyperparameters: dict[str, Any]
    is_mirrored: bool
    given: frozenset[str]

    def start_from(self, saved: Arrays, load: Callable[[BaseAlgorithm, Arrays], None]) -> bool:
        """`load` the `saved` weights if they fit, and return whether they did."""
        if training.fits(self.model, saved):
            load(self.model, saved)
            return True
        self.setup.prepare(self.model)
        return False

    def train(
        self, total_timesteps: int, completed_rounds: int, callbacks: Sequence[BaseCallback]
    ) -> Curves:
        """Train for whole rollouts. Exploration narrows with the network's `completed_rounds`."""
        model = self.model
        steps = training.whole_rollouts(model, total_timesteps, self.envs.task.horizon)
        if self.is_mirrored:
            mirroring = MirroredExploration(model, self.envs.task, steps, completed_rounds)
            if "learning_rate" not in self.given:
                model.lr_schedule = mirroring.slowed(model.lr_schedule)
            callbacks = [mirroring, *callbacks]
        return training.learn(model, steps, callbacks)

    def arrays(self) -> Arrays:
        """Return what a warm start needs: the weights, and the observation statistics."""
        return training.weights_of(self.model) | self.setup.statistics


@dataclass(frozen=True)
class Learner:
    """The checked options of an `SB3Oracle`, which describes them."""

    algorithm: Callable[..., Any]
    label: str
    hyperparameters: dict[str, Any]
    steps: int | str
    n_envs: int | None
    observation: str
    warm_start: bool
    centre_rewards: bool
    follow_crowd: float | None
    device: str
    threads: int
    callbacks: Callbacks
    save_dir: Path | None

    def budget(self, request: Request) -> int:
        """Return the env steps of a reply to `request`."""
        if isinstance(self.steps, int):
            return self.steps
        horizon = episode_length(request.game)
        least = defaults.least_steps(self.algorithm, horizon, self.n_envs, self.hyperparameters)
        return request.budget(least, FULL_STEPS)

    def for_fixed_policy(self, game: AnyGame) -> Self:
        """Return a learner whose network stands for the same policy in any mean field."""
        observation = setup_for(game).fixed_observation
        return replace(self, observation=observation or self.observation)

    def for_self_play(self, game: AnyGame, steps: int) -> Self:
        """Return the learner for a round of self-play of this many `steps`."""
        if not setup_for(game).is_own_crowd:
            return self.for_fixed_policy(game)
        n_envs, hyperparameters = defaults.for_own_crowd(
            self.algorithm, game.horizon, steps, self.n_envs, self.hyperparameters
        )
        return replace(self, n_envs=n_envs, hyperparameters=hyperparameters)

    def hyperparameters_for(self, game: AnyGame, steps: int) -> dict[str, Any]:
        """Build a model for a budget of `steps`, and return all its hyperparameters."""
        request = Request(game, setup_for(game).cheap_mean_field(game))
        with self.trainer(request, steps, steps, {}) as trainer:
            return trainer.hyperparameters

    @contextmanager
    def trainer(
        self, request: Request, budget: int, steps: int, saved: Arrays
    ) -> Iterator[Trainer]:
        """Yield a new model with random weights, which is to train for `steps` of the `budget`.

        Args:
            saved: The arrays of a warm start, which may have observation statistics.
        """
        with closing(self._envs(request, budget, steps)) as envs, sb3_scope(self.threads):
            setup_class = setup_for(envs.game)
            is_mirrored = setup_class.can_pair_players and defaults.suits_mirrored_sampling(
                self.algorithm, envs, self.hyperparameters
            )
            settings = self._settings(envs, steps, is_mirrored)
            setup = setup_class(self._vec_env(envs, settings), saved)
            model = self._model(envs, setup, settings, request.seed % 2**32)
            used = effective_hyperparameters(self.algorithm, settings, model, budget)
            yield Trainer(model, envs, setup, used, is_mirrored, frozenset(self.hyperparameters))

    def _envs(self, request: Request, budget: int, steps: int) -> BatchedEnv:
        share = min(budget // setup_for(request.game).least_rollouts, steps)
        usual = defaults.default_n_envs(self.algorithm, request.game, share, self.hyperparameters)
        # A particle game has no choice of observation, so the default is passed as None.
        observation = None if self.observation == "crowd-aware" else self.observation
        envs = request.make_envs(self.n_envs or usual, observation=observation)
        if budget < (least := envs.num_envs * envs.task.horizon):
            raise InputError(
                f"in {budget:,} steps no episode ends, so the learner never sees the last time "
                f"steps. Raise steps to at least n_envs x horizon, which is {least:,}; to learn, "
                "it needs hundreds of episodes"
            )
        return envs

    def _settings(self, envs: BatchedEnv, steps: int, is_mirrored: bool) -> dict[str, Any]:
        """Return the arguments of the algorithm: the user's, and otherwise our defaults."""
        task = envs.task
        given = copy.deepcopy(self.hyperparameters)
        for_kind = setup_for(envs.game).defaults(self.algorithm, task, given)
        settings = defaults.settings_for(
            self.algorithm, task, steps, envs.num_envs, given, for_kind
        )
        if is_mirrored:
            settings |= defaults.for_mirrored_sampling(settings, given)
        return settings | defaults.for_small_budget(settings, task, steps, envs.num_envs)

    def _vec_env(self, envs: BatchedEnv, settings: dict[str, Any]) -> OracleVecEnv:
        """Adapt `envs` to SB3. With a behaviour policy, this adds an entry to `settings`."""
        if is_random_search(self.algorithm):
            require_suitable(envs)
        # Multi-step returns would be those of the behaviour policy, and so biased.
        is_one_step = self.hyperparameters.get("n_steps", 1) == 1
        is_suited = self.observation == "crowd-aware" and is_one_step
        usual_share = behaviour.DEFAULT_SHARE if is_suited else 0
        behaviour_policy = behaviour.behaviour_policy_for(
            self.algorithm, envs.task, envs.num_envs, self.follow_crowd, usual_share
        )
        if behaviour_policy and "stats_window_size" in hyperparameter_names(self.algorithm):
            # The learner's own episodes come last, so that only they are logged.
            learners = envs.num_envs - behaviour_policy.players
            settings.setdefault("stats_window_size", max(learners, 1))
        # Random search standardises returns itself, and logs those that it gets.
        centre_rewards = self.centre_rewards and not is_random_search(self.algorithm)
        return OracleVecEnv(envs, centre_rewards, behaviour_policy)

    def _model(
        self, envs: BatchedEnv, setup: TrainingSetup, settings: dict[str, Any], seed: int
    ) -> BaseAlgorithm:
        task = envs.task
        require_room(
            settings, envs.num_envs, flatdim(task.observation_space), flatdim(task.action_space)
        )
        arguments = copy.deepcopy(settings)
        if task.is_masked:
            arguments["policy"] = masking.masked_policy(self.algorithm, settings["policy"])
        try:
            return self.algorithm(env=setup.env, seed=seed, device=self.device, **arguments)
        except InputError:
            raise
        except (AssertionError, KeyError, TypeError, ValueError) as error:
            if "action space" in str(error):
                supported = re.findall(r"<class '[\w.]+\.(\w+)'>", str(error))
                reason = f", since it takes only {' or '.join(supported)} actions" * bool(supported)
                raise InputError(
                    f"{self.label} cannot act in {task.action_space}{reason}: use ppo, which takes "
                    "any actions. dqn takes only Discrete ones, and sac and td3 only Box ones"
                ) from None
            raise InputError(f"the SB3 algorithm refused its options: {error}") from error
