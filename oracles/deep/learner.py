"""An SB3 algorithm with its options: how a model is built for a request, and trained for a round.

One round of training: a best response, or self-play. Each goes on from the last one's network.

A best response adds one or two routes to the set. A policy that trains against its own mean field
spreads over many at once. Alone it may cycle, so it only joins the set beside the best response,
and the meta-solver decides what it is worth, as in Self-Play PSRO (McAleer et al., 2022).
"""

import copy
import math
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, flatdim
from stable_baselines3.common import callbacks as sb3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from mfg_envs import names
from mfg_envs.declared import episode_length
from mfg_envs.envs import BatchedEnv
from mfg_envs.kinds import AnyGame
from mfg_envs.validation import InputError, brief, warn
from oracles.base import NETWORK, Arrays, Curves, Reply, Request
from oracles.deep import defaults, networks, training, vec_env
from oracles.deep.hyperparameters import (
    MAX_ENVS,
    effective_hyperparameters,
    hyperparameter_names,
    require_room,
)
from oracles.deep.policy import sb3_scope
from oracles.deep.setups import TrainingSetup, setup_for
from oracles.deep.training import MirroredExploration, is_random_search, require_suitable
from oracles.deep.vec_env import OracleVecEnv

# The counters of SB3's own callbacks, with their initial values.
_INITIAL_COUNTERS: dict[type, dict[str, float]] = {
    sb3.BaseCallback: {"n_calls": 0, "num_timesteps": 0},
    sb3.EvalCallback: {"best_mean_reward": -math.inf, "last_mean_reward": -math.inf},
    sb3.EveryNTimesteps: {"last_time_trigger": 0},
    sb3.StopTrainingOnMaxEpisodes: {"n_episodes": 0},
    sb3.StopTrainingOnNoModelImprovement: {
        "last_best_mean_reward": -math.inf,
        "no_improvement_evals": 0,
    },
}


def _with_children(callback: sb3.BaseCallback) -> Iterator[sb3.BaseCallback]:
    """Yield `callback` and every callback nested in it."""
    yield callback
    children = callback.callbacks if isinstance(callback, sb3.CallbackList) else []
    if isinstance(callback, sb3.EventCallback):
        children = [callback.callback, getattr(callback, "callback_on_new_best", None)]  # type: ignore[list-item]
    for child in filter(None, children):
        yield from _with_children(child)


class _ReusableCallback(sb3.CallbackList):
    """Wraps a user's callback, so that it starts each best response afresh.

    The callback is never copied, so the user can read whatever it collects. SB3's counters in it
    are reset every time.
    """

    def __init__(self, callback: object) -> None:
        if not isinstance(callback, sb3.BaseCallback):
            if not callable(callback):
                raise InputError(
                    f"callback must be an SB3 callback or a list of them, not {brief(callback)}"
                )
            callback = sb3.ConvertCallback(callback)
        super().__init__([callback])

    @contextmanager
    def for_response(self, name: str, setup: TrainingSetup) -> Iterator[Self]:
        """Adapt the callback to the best response called `name`, within the block."""
        distinct = {id(callback): callback for callback in _with_children(self)}.values()
        with ExitStack() as on_exit:
            for callback in distinct:
                for callback_class, counters in _INITIAL_COUNTERS.items():
                    if isinstance(callback, callback_class):
                        vars(callback).update(counters)
                if isinstance(callback, sb3.CheckpointCallback):
                    on_exit.callback(setattr, callback, "name_prefix", callback.name_prefix)
                    callback.name_prefix = f"{callback.name_prefix}_{name}"
                    Path(callback.save_path).mkdir(parents=True, exist_ok=True)
                    setup.save_scaling(Path(callback.save_path, f"{callback.name_prefix}.zip"))
                if isinstance(callback, sb3.EvalCallback):
                    on_exit.callback(setattr, callback, "eval_env", callback.eval_env)
                    callback.eval_env = setup.wrap_eval_env(callback.eval_env)
            yield self
        for callback in distinct:
            _keep_best_model(callback, name, setup)
            for option in ("eval_freq", "save_freq"):
                interval = getattr(callback, option, 0)
                if interval > callback.n_calls > 0:
                    warn(
                        f"{option} is {interval:,}, but a best response took {callback.n_calls:,} "
                        "calls of the callback: each call is a step of all n_envs players"
                    )


def _keep_best_model(callback: sb3.BaseCallback, name: str, setup: TrainingSetup) -> None:
    """Copy an `EvalCallback`'s best model, which the next best response would overwrite."""
    if isinstance(callback, sb3.EvalCallback) and callback.best_model_save_path:
        best = Path(callback.best_model_save_path, "best_model.zip")
        if callback.best_mean_reward > -math.inf and best.exists():
            copy = shutil.copyfile(best, best.with_name(f"best_model_{name}.zip"))
            setup.save_scaling(best)
            setup.save_scaling(copy)


class Callbacks:
    """The oracle's option `callback`.

    Objects and functions are reused. Classes, and their names, are instantiated anew for each best
    response.
    """

    def __init__(self, option: object) -> None:
        if not isinstance(option, Sequence) or isinstance(option, str):
            option = [] if option is None else [option]
        self._entries: list[_ReusableCallback | Callable[[], object]] = []
        for entry in option:
            if isinstance(entry, str | type):
                factory = names.load_plugin(entry) if isinstance(entry, str) else entry
                _ReusableCallback(names.call(factory, {}, "the callback"))  # fail before training
                self._entries.append(factory)
            else:
                self._entries.append(_ReusableCallback(entry))

    @property
    def has_objects(self) -> bool:
        """Whether some callback is reused, so that the user may read what it collects."""
        return any(isinstance(entry, _ReusableCallback) for entry in self._entries)

    @contextmanager
    def for_response(self, name: str, setup: TrainingSetup) -> Iterator[list[sb3.BaseCallback]]:
        """Give the callbacks for one `learn`. `name` goes into the names of the files they save."""
        callbacks = [
            entry if isinstance(entry, _ReusableCallback) else _ReusableCallback(entry())
            for entry in self._entries
        ]
        with ExitStack() as stack:
            yield [stack.enter_context(each.for_response(name, setup)) for each in callbacks]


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
        usual_share = vec_env.DEFAULT_SHARE if is_suited else 0
        behaviour_policy = vec_env.behaviour_policy_for(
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
            arguments["policy"] = networks.masked_policy(self.algorithm, settings["policy"])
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


_SELF_PLAY = NETWORK + "self-play/"  # how the second network's keys begin in a memory
_FIRST_ENTROPY = 0.2
_DECAY = 0.8  # of the entropy bonus and the learning rate, from one round to the next
_LEAST_SHARE = 0.03  # that is left of both, so that a long run goes on learning


def best_response(
    learner: Learner, request: Request, budget: int, total_timesteps: int, is_greedy: bool = True
) -> Reply:
    """Train against the request's frozen mean field.

    Args:
        budget: The env steps of the whole reply, which the hyperparameters are chosen for.
        total_timesteps: Those of this round.
        is_greedy: Whether to return the greedy policy, and not the one that draws its actions.
    """
    saved = _under(NETWORK, request.memory) if learner.warm_start else {}
    with learner.trainer(request, budget, total_timesteps, saved) as trainer:
        model = trainer.model
        setup = trainer.setup
        has_fitted = trainer.start_from(saved, training.warm_start)
        completed_rounds = _completed_rounds(request, saved) if has_fitted else 0
        with learner.callbacks.for_response(_model_name(request), setup) as callbacks:
            curves = trainer.train(total_timesteps, completed_rounds, callbacks)
        policy = setup.greedy_policy(model) if is_greedy else setup.stochastic_policy(model)
        preferences = setup.preferences(model) if request.wants_preferences else None
    memory = _memory(NETWORK, trainer, completed_rounds) if learner.warm_start else {}
    reply = _finish(learner, request, trainer, policy, curves, memory)
    return replace(reply, preferences=preferences)


def self_play(learner: Learner, request: Request, budget: int, total_timesteps: int) -> Reply:
    """Train a second network against its own mean field, which is frozen anew for each rollout."""
    saved = _under(_SELF_PLAY, request.memory)
    # An EnvGame's envs have consecutive seeds, so go past those of the best response.
    request = replace(request, seed=request.seed + MAX_ENVS)
    learner = learner.for_self_play(request.game, total_timesteps)
    with learner.trainer(request, budget, total_timesteps, saved) as trainer:
        has_fitted = trainer.start_from(saved, training.load_weights)
        completed_rounds = _completed_rounds(request, saved) if has_fitted else 0
        if not trainer.is_mirrored:  # which has a schedule of its own
            _anneal(trainer, max(_DECAY**completed_rounds, _LEAST_SHARE))
        with learner.callbacks.for_response(_model_name(request), trainer.setup) as callbacks:
            refreeze = _BeforeRollout(trainer.setup.begin_self_play(trainer.model))
            curves = trainer.train(total_timesteps, completed_rounds, [refreeze, *callbacks])
        policy = trainer.setup.stochastic_policy(trainer.model)
    memory = _memory(_SELF_PLAY, trainer, completed_rounds)
    return _finish(learner, request, trainer, policy, curves, memory)


def _anneal(trainer: Trainer, share: float) -> None:
    """Cut the learning rate and our entropy bonus to this `share` of their first values."""
    model: Any = trainer.model
    if not isinstance(model.action_space, Box) and "ent_coef" not in trainer.given:
        model.ent_coef = _FIRST_ENTROPY * share
    schedule = model.lr_schedule
    model.lr_schedule = lambda remaining: schedule(remaining) * share


class _BeforeRollout(BaseCallback):
    def __init__(self, function: Callable[[], None]) -> None:
        super().__init__()
        self._function = function

    def _on_rollout_start(self) -> None:
        self._function()

    def _on_step(self) -> bool:
        return True


def _finish(
    learner: Learner,
    request: Request,
    trainer: Trainer,
    policy: Any,
    curves: Curves,
    memory: Arrays,
) -> Reply:
    """Save the model if the user asked for that, and return the reply."""
    if learner.save_dir is not None:
        learner.save_dir.mkdir(parents=True, exist_ok=True)
        path = learner.save_dir / f"{_model_name(request)}.zip"
        trainer.model.save(path)
        trainer.setup.save_scaling(path)
    is_adaptive = learner.steps == "auto" and request.effort
    return Reply(
        policy,
        int(trainer.model.num_timesteps),
        curves,
        memory={"replies": np.array(_replies(request) + 1), **memory},
        budget=trainer.hyperparameters["steps"] if is_adaptive else None,
        hyperparameters=trainer.hyperparameters,
    )


def _replies(request: Request) -> int:
    """Return the number of replies that the population has had so far."""
    return int(request.memory.get("replies", 0))


def _completed_rounds(request: Request, saved: Arrays) -> int:
    """Return how far the exploration schedule of the `saved` network has come.

    A network from another run goes halfway back, since the game may have changed.
    """
    rounds = int(saved.get("rounds", 0))
    return rounds if _replies(request) else rounds // 2


def _memory(prefix: str, trainer: Trainer, completed_rounds: int) -> Arrays:
    """Return what the next round of the trainer's network starts from."""
    arrays = trainer.arrays() | {"rounds": np.array(completed_rounds + 1)}
    return {prefix + key: array for key, array in arrays.items()}


def _model_name(request: Request) -> str:
    return f"population-{request.population}-reply-{_replies(request) + 1}"


def _under(prefix: str, memory: Mapping[str, np.ndarray]) -> Arrays:
    return {k.removeprefix(prefix): a for k, a in memory.items() if k.startswith(prefix)}
