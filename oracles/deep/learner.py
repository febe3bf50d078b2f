"""Training one SB3 model for a request: a best response, or a round of self-play.

A `Learner` is an algorithm with its options. For each round it makes a `Trainer`, which holds a new
model and its env. A round starts from the weights that the last one left in the request's memory.
"""

import copy
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from mfg_envs.core.policy import Mixture
from mfg_envs.declared import episode_length
from mfg_envs.envs import BatchedEnv
from mfg_envs.kinds import AnyGame
from mfg_envs.validation import InputError
from oracles.base import NETWORK, Arrays, Curves, Reply, Request, entries_under
from oracles.deep import defaults, networks, training
from oracles.deep.hyperparameters import MAX_ENVS, effective_hyperparameters, require_room
from oracles.deep.imitation import best_steps, imitate
from oracles.deep.policy import sb3_scope
from oracles.deep.replay import own_steps
from oracles.deep.setups import setup_for
from oracles.deep.training import BeforeRollout
from oracles.deep.vec_env import DEFAULT_SHARE, OracleVecEnv, ScaledVecEnv

FULL_STEPS = 200_000
_EXPLORED_SHARE = 0.3  # of a reply's steps, outside a run
_MOST_REPLAYED = 10**7
SELF_PLAY = NETWORK + "self-play/"  # how the second network's keys begin in a memory
# Self-play anneals the entropy bonus and the learning rate.
_FIRST_ENTROPY = 0.2
_DECAY = 0.8  # from one round to the next
_LEAST_SHARE = 0.03  # that is left of both, so that a long run goes on learning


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
    callbacks: list[training.CallbackOrFactory]
    save_dir: Path | None
    is_self_play: bool = False

    @property
    def replays_stored_steps(self) -> bool:
        """Whether it is off-policy, and the user has not asked for another kind of buffer."""
        given = self.hyperparameters
        has_own = given.get("replay_buffer_class") or given.get("n_steps", 1) != 1
        return defaults.is_off_policy(self.algorithm) and not has_own

    @property
    def uses_stored_steps(self) -> bool:
        """Whether it replays them, or can clone them."""
        return self.replays_stored_steps or defaults.can_imitate(self.algorithm)

    def budget(self, request: Request) -> int:
        """Return the env steps of a reply to `request`."""
        if isinstance(self.steps, int):
            return self.steps
        horizon = episode_length(request.game)
        least = defaults.least_steps(self.algorithm, horizon, self.n_envs, self.hyperparameters)
        return request.budget(least, FULL_STEPS)

    def self_play_share(self, game: AnyGame) -> float | None:
        """Return the default share of the budget for self-play, or None if the loop has none."""
        shares = setup_for(game).self_play_shares if defaults.is_on_policy(self.algorithm) else None
        return shares and shares[not isinstance(getattr(game, "action_space", None), Box)]

    def for_fixed_policy(self, game: AnyGame) -> Self:
        """Return a learner whose network stands for the same policy in any mean field."""
        observation = setup_for(game).fixed_observation
        return replace(self, observation=observation or self.observation)

    def for_self_play(self, game: AnyGame, steps: int) -> Self:
        """Return the learner for a round of self-play of this many `steps`."""
        if not setup_for(game).players_are_mean_field:
            return replace(self.for_fixed_policy(game), is_self_play=True)
        n_envs, hyperparameters = defaults.for_self_play(
            self.algorithm, game.horizon, steps, self.n_envs, self.hyperparameters
        )
        return replace(self, n_envs=n_envs, hyperparameters=hyperparameters, is_self_play=True)

    def hyperparameters_for(self, game: AnyGame, steps: int) -> dict[str, Any]:
        """Build a model for a budget of `steps`, and return all its hyperparameters."""
        request = Request(game, setup_for(game).cheap_mean_field(game))
        with self.trainer(request, steps, steps, {}) as trainer:
            return trainer.hyperparameters

    @contextmanager
    def trainer(
        self, request: Request, budget: int, total_timesteps: int, saved: Arrays
    ) -> Iterator["Trainer"]:
        """Yield a new model with random weights. Within the block, torch is set up for SB3.

        Args:
            request: The frozen game to train in, and the seed.
            budget: The env steps of the whole reply.
            total_timesteps: Those of this round, which the default hyperparameters are chosen for.
            saved: The arrays of a warm start. Only their observation statistics are read here.
        """
        setup = setup_for(request.game)
        rollouts = 1 if defaults.is_off_policy(self.algorithm) else setup.least_rollouts
        steps = min(budget // rollouts, total_timesteps)
        usual = defaults.default_n_envs(self.algorithm, request.game, steps, self.hyperparameters)
        # A particle game has no choice of observation, so the default is passed as None.
        observation = None if self.observation == "crowd-aware" else self.observation
        envs = request.make_envs(self.n_envs or usual, observation=observation)
        with closing(envs), sb3_scope(self.threads):
            yield Trainer(self, request, envs, budget, total_timesteps, saved)


@dataclass(eq=False)
class Trainer:
    """A model and its env, for one round of training. See `Learner.trainer`.

    Attributes:
        hyperparameters: All that the model was built with, as JSON values.
        is_mirrored: Whether it explores by mirrored sampling.
        completed_rounds: How many rounds its network has trained for. Exploration narrows with it.
    """

    learner: Learner
    request: Request
    envs: BatchedEnv
    budget: int
    total_timesteps: int
    saved: Arrays
    completed_rounds = 0

    def __post_init__(self) -> None:
        learner, request, envs, budget = self.learner, self.request, self.envs, self.budget
        if budget < (least := envs.num_envs * envs.task.horizon):
            raise InputError(
                f"in {budget:,} steps no episode ends, so the learner never sees the last time "
                f"steps. Raise steps to at least n_envs x horizon, which is {least:,}; to learn, "
                "it needs hundreds of episodes"
            )
        self._earlier_replies = int(request.memory.get("replies", 0))
        algorithm = learner.algorithm
        given = copy.deepcopy(learner.hyperparameters)
        setup_class = setup_for(envs.game)
        suits_mirroring = defaults.suits_mirrored_sampling(algorithm, envs, given)
        self.is_mirrored = setup_class.can_pair_players and suits_mirroring
        changes = setup_class.defaults(algorithm, envs.task, given)
        if self.is_mirrored:
            changes |= defaults.MIRRORED_SAMPLING
        elif learner.is_self_play and not isinstance(envs.task.action_space, Box):
            changes["ent_coef"] = _FIRST_ENTROPY
        env = self._vec_env()
        if env.followers:  # The learner's own episodes come last, so that only they are logged.
            changes["stats_window_size"] = max(envs.num_envs - env.followers, 1)
        settings = defaults.settings_for(algorithm, envs, self.total_timesteps, given, changes)
        self.setup = setup_class(env, self.saved)
        self.model = self._build_model(settings)
        stored = (request.stored_steps or ()) if learner.replays_stored_steps else ()
        self.setup.connect(self.model, stored, given.get("buffer_size", _MOST_REPLAYED))
        if isinstance(self.setup.env, ScaledVecEnv):  # callbacks call `save` too
            vars(self.model)["save"] = partial(self.setup.env.save_model, self.model)
        self.hyperparameters = effective_hyperparameters(algorithm, settings, self.model, budget)

    def _vec_env(self) -> OracleVecEnv:
        learner = self.learner
        is_ars = defaults.is_random_search(learner.algorithm)  # which standardises returns itself
        env = OracleVecEnv(self.envs, learner.centre_rewards and not is_ars)
        # Multi-step returns would be those of the behaviour policy, and so biased.
        is_one_step = learner.hyperparameters.get("n_steps", 1) == 1
        usual_share = DEFAULT_SHARE if learner.observation == "crowd-aware" and is_one_step else 0
        env.follow_crowd(learner.algorithm, learner.follow_crowd, usual_share)
        return env

    def _build_model(self, settings: dict[str, Any]) -> BaseAlgorithm:
        """Call the algorithm with the arguments `settings`, and explain any refusal."""
        learner = self.learner
        task = self.envs.task
        require_room(settings, self.envs)
        arguments = copy.deepcopy(settings)
        if task.is_masked:
            arguments["policy"] = networks.masked_policy(learner.algorithm, settings["policy"])
        arguments |= {"seed": self.request.seed % 2**32, "device": learner.device}
        try:
            return learner.algorithm(env=self.setup.env, **arguments)
        except InputError:
            raise
        except (AssertionError, KeyError, TypeError, ValueError) as error:
            if "action space" not in str(error):
                raise InputError(f"the SB3 algorithm refused its options: {error}") from error
            fault = f"{learner.label} cannot act in {task.action_space}"
            if supported := re.findall(r"<class '[\w.]+\.(\w+)'>", str(error)):
                fault += f", since it takes only {' or '.join(supported)} actions"
            raise InputError(
                f"{fault}: use ppo, which takes any actions. dqn takes only Discrete ones, and sac "
                "and td3 only Box ones"
            ) from None

    def start_from(self, saved: Arrays, load: Callable[[BaseAlgorithm, Arrays], None]) -> None:
        """`load` the `saved` weights, if they are for the same observations and actions."""
        weights = self.model.policy.state_dict()
        if all(name in saved and saved[name].shape == w.shape for name, w in weights.items()):
            load(self.model, saved)
            self.setup.adapt(self.model, saved)
            self.completed_rounds = int(saved.get("rounds", 0))
            if not self._earlier_replies:  # the network is another run's, whose game may differ
                self.completed_rounds //= 2
        else:
            self.setup.prepare(self.model)

    def train(self, before_rollout: Callable[[], None] | None = None) -> Curves:
        """Train for whole rollouts, save the model if the user asked, and return the curves."""
        learner = self.learner
        model = self.model
        task = self.envs.task
        steps = training.whole_rollouts(model, self.total_timesteps, task.horizon)
        callbacks: list[BaseCallback] = [BeforeRollout(before_rollout)] if before_rollout else []
        if self.is_mirrored:
            mirroring = training.MirroredExploration(model, task, steps, self.completed_rounds)
            if "learning_rate" not in learner.hyperparameters:
                model.lr_schedule = mirroring.slowed(model.lr_schedule)
            callbacks.insert(0, mirroring)
        name = f"population-{self.request.population}-reply-{self._earlier_replies + 1}"
        with training.fresh_callbacks(learner.callbacks, name, self.setup.env) as users_callbacks:
            curves = training.learn(model, steps, [*callbacks, *users_callbacks])
        if learner.save_dir is not None:
            learner.save_dir.mkdir(parents=True, exist_ok=True)
            model.save(learner.save_dir / f"{name}.zip")
        return curves

    def memory(self, prefix: str) -> Arrays:
        """Return what the network's next round starts from, under keys that begin with `prefix`."""
        arrays = training.weights_of(self.model) | self.setup.statistics
        arrays["rounds"] = np.array(self.completed_rounds + 1)
        return {prefix + key: array for key, array in arrays.items()}

    def reply(self, policy: Any, curves: Curves, memory: Arrays) -> Reply:
        """Return the reply of the trained model, whose extracted policy is `policy`."""
        is_adaptive = self.learner.steps == "auto" and self.request.effort
        return Reply(
            policy,
            int(self.model.num_timesteps) + self.setup.further_steps,
            curves,
            memory={"replies": np.array(self._earlier_replies + 1), **memory},
            budget=self.hyperparameters["steps"] if is_adaptive else None,
            hyperparameters=self.hyperparameters,
        )


def best_response(
    learner: Learner, request: Request, budget: int, total_timesteps: int, is_greedy: bool = True
) -> Reply:
    """Train against the request's frozen mean field.

    Args:
        budget, total_timesteps: The env steps of the whole reply, and those of this round.
        is_greedy: Whether to return the greedy policy, and not the one that draws its actions.
    """
    saved = entries_under(NETWORK, request.memory) if learner.warm_start else {}
    explored = 0
    if learner.uses_stored_steps and request.stored_steps is None:
        steps = int(total_timesteps * _EXPLORED_SHARE)
        batches = own_steps(request, steps)
        request = replace(request, stored_steps=batches)
        explored = sum(len(batch.steps) for batch in batches)
    with learner.trainer(request, budget, total_timesteps - explored, saved) as trainer:
        trainer.start_from(saved, training.warm_start)
        stored = request.stored_steps or ()
        if defaults.can_imitate(learner.algorithm) and any(len(steps) for steps, _ in stored):
            task: Any = trainer.envs.task
            imitate(trainer.model, task.spaces, *best_steps(task, stored))
        curves = trainer.train()
        setup = trainer.setup
        policy = setup.policy(trainer.model, is_greedy)
        preferences = setup.preferences(trainer.model) if request.wants_preferences else None
        soft = setup.soft_policies(trainer.model, trainer.completed_rounds)
    reply = trainer.reply(policy, curves, trainer.memory(NETWORK) if learner.warm_start else {})
    env_steps = reply.env_steps + explored
    return replace(reply, env_steps=env_steps, preferences=preferences, strategies=soft)


def imitating_start(learner: Learner, request: Request, mixture: Mixture, players: int) -> Arrays:
    """Return a warm start for `learner` in an `EnvGame`, cloned from `players` of a `mixture`."""
    steps = learner.budget(request)
    with learner.trainer(request, steps, steps, {}) as trainer:
        trainer.setup.prepare(trainer.model)
        task: Any = trainer.envs.task
        imitate(trainer.model, task.spaces, *task.frozen.sample(task.population, mixture, players))
        return {NETWORK + name: w for name, w in training.weights_of(trainer.model).items()}


def self_play(learner: Learner, request: Request, budget: int, total_timesteps: int) -> Reply:
    """Train a second network against its own mean field, which is frozen anew for each rollout.

    A best response adds one or two routes to the set, and this policy spreads over many at once.
    Alone it may cycle, so it only joins the set beside the best response, and the meta-solver
    decides what it is worth, as in Self-Play PSRO (McAleer et al., 2022).
    """
    # An EnvGame's envs have consecutive seeds, so go past those of the best response.
    request = replace(request, seed=request.seed + MAX_ENVS)
    learner = learner.for_self_play(request.game, total_timesteps)
    with self_play_trainer(learner, request, budget, total_timesteps) as trainer:
        curves = trainer.train(trainer.setup.begin_self_play(trainer.model))
        policy = trainer.setup.policy(trainer.model, is_greedy=False)
    return trainer.reply(policy, curves, trainer.memory(SELF_PLAY))


def annealed(completed_rounds: int, decay: float) -> float:
    """Return the share of the first learning rate and entropy bonus that a round has."""
    return max(decay**completed_rounds, _LEAST_SHARE)


@contextmanager
def self_play_trainer(
    learner: Learner, request: Request, budget: int, total_timesteps: int, decay: float = _DECAY
) -> Iterator[Trainer]:
    """Yield the trainer of a round of self-play, which goes on from the last round's network."""
    saved = entries_under(SELF_PLAY, request.memory)
    with learner.trainer(request, budget, total_timesteps, saved) as trainer:
        model: Any = trainer.model
        trainer.start_from(saved, training.load_weights)
        if not trainer.is_mirrored:  # which has a schedule of its own
            share = annealed(trainer.completed_rounds, decay)
            schedule = model.lr_schedule
            model.lr_schedule = lambda remaining: schedule(remaining) * share
            if "ent_coef" not in learner.hyperparameters:
                model.ent_coef *= share
        yield trainer
