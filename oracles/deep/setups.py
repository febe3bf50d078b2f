"""What training needs in each kind of game: an env, and a way to extract the learned policy."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from mfg_envs.core.crowd import fixed_sample
from mfg_envs.core.policy import UNIFORM, Policy, pure
from mfg_envs.core.scenarios import as_mean_field
from mfg_envs.core.task import LearningProblem
from mfg_envs.env_games.steps import StepBatch
from mfg_envs.env_games.task import EnvTask
from mfg_envs.kinds import kind_of
from mfg_envs.parallel import count_steps, counting_steps
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import uniform_play
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.task import ParticleTask
from mfg_envs.tabular.task import TabularTask
from mfg_envs.validation import Floats
from oracles.base import AnyMeanField, Arrays
from oracles.deep.defaults import for_env_game
from oracles.deep.hyperparameters import Algorithm, Settings
from oracles.deep.networks import fit_extractors
from oracles.deep.policy import SB3Policy, action_scores, as_network, probabilities
from oracles.deep.replay import StoredReplayBuffer
from oracles.deep.vec_env import OracleVecEnv, ScaledVecEnv, Scaling, observation_statistics
from oracles.exact import greedy_table, tabulate

_N_COMPARED = 500  # observations on which a copied network must act as its model does
_BACKFITTING_ROUNDS = 10
# A Boltzmann policy's temperature, in units of the scale of the returns.
_HOTTEST = 0.6
_COOLING = 0.8
_COLDEST = 0.03
_STATISTICS_STEPS = 5000
_Q_NETWORK = re.compile(r"\w+\.(q_net|quantile_net|qf\d+)")  # its name in a policy of SB3


class TrainingSetup(ABC):
    """The env for one best response. It is made from an `OracleVecEnv` and the warm start's arrays.

    Attributes:
        env: The env that SB3 trains in.
        statistics: The observation statistics, which a warm start needs beside the weights.
        further_steps: The env steps that getting the statistics took.
        can_pair_players: Whether two players can share their random numbers, for mirrored sampling.
        players_are_mean_field: Whether in self-play the batch is the mean field at every step.
        least_rollouts: A small budget gets fewer envs, so that it holds this many rollouts.
        self_play_shares: Those of the budget by default, with continuous and with discrete actions.
        fixed_observation: The one that does not show the mean field, if there is a choice.
    """

    env: VecEnv
    statistics: Arrays = {}  # noqa: RUF012
    further_steps = 0
    can_pair_players = False
    players_are_mean_field = False
    least_rollouts = 1
    self_play_shares: tuple[float, float] | None = None
    fixed_observation: str | None = None

    @abstractmethod
    def __init__(self, env: OracleVecEnv, saved: Arrays) -> None: ...

    @staticmethod
    def cheap_mean_field(game: Any) -> AnyMeanField | None:
        """Return a mean field that takes few steps, for a model that will not be trained."""
        return None

    @staticmethod
    def defaults(algorithm: Algorithm, task: LearningProblem, given: Settings) -> Settings:
        """Return the default hyperparameters that differ in this kind of game."""
        return {}

    def connect(self, model: BaseAlgorithm, stored: Sequence[StepBatch], most: int) -> None:
        """Let a new model explore, and replay up to `most` steps, among them any `stored` ones."""

    def prepare(self, model: BaseAlgorithm) -> None:
        """Get a model ready that has no warm start."""

    def adapt(self, model: BaseAlgorithm, saved: Arrays) -> None:
        """Get a model ready that has the `saved` weights."""

    def soft_policies(self, model: BaseAlgorithm, completed_rounds: int) -> list[Policy]:
        """Extract any stochastic forms of the greedy policy, for `Reply.strategies`."""
        return []

    @abstractmethod
    def policy(self, model: BaseAlgorithm, is_greedy: bool) -> Policy | Floats:
        """Extract the model's `Reply.policy`. Continuous actions always lose their noise."""

    @abstractmethod
    def begin_self_play(self, model: BaseAlgorithm) -> Callable[[], None]:
        """Let the model play against its own mean field. Call the result before each rollout."""

    def preferences(self, model: BaseAlgorithm) -> Floats | None:
        """Extract the model's `Reply.preferences`, if it has any."""
        return None


class TabularSetup(TrainingSetup):
    """Observations are scaled already, and the policy is extracted as a table."""

    fixed_observation = "one-hot"

    def __init__(self, env: OracleVecEnv, saved: Arrays) -> None:
        self.env = env
        self._task = cast(TabularTask, env.envs.task)
        self._seen = env.seen_rewards = np.full(self._task.game.policy_shape[1:], np.nan)

    def policy(self, model: BaseAlgorithm, is_greedy: bool) -> Floats:
        if is_greedy:
            return greedy_table(model, self._task)
        return tabulate(partial(probabilities, model.policy), self._task)

    def begin_self_play(self, model: BaseAlgorithm) -> Callable[[], None]:
        return lambda: self._task.freeze_own_play(self.policy(model, is_greedy=False))

    def preferences(self, model: BaseAlgorithm) -> Floats | None:
        """Return the logits or Q-values, the same for early times only, and the rewards seen.

        The second table covers the first half of the horizon. Early actions have the longest
        consequences, and in the first table the errors at later times can outweigh their gains.
        """
        policy: Any = model.policy
        is_known = any(hasattr(policy, x) for x in ("q_net", "quantile_net", "get_distribution"))
        if not is_known or any(isinstance(part, torch.nn.RNNBase) for part in policy.modules()):
            return None
        policy.set_training_mode(False)
        learned = tabulate(lambda seen: action_scores(policy, seen).cpu().numpy(), self._task)
        is_early = np.arange(len(learned))[:, None, None] < len(learned) // 2
        return np.array([learned, learned * is_early, immediate_rewards(self._seen)])


class ParticleSetup(TrainingSetup):
    """The learner works in scaled units, and the extracted policy in the game's."""

    env: ScaledVecEnv
    can_pair_players = True
    players_are_mean_field = True
    self_play_shares = 0.7, 0.0  # a discrete best response has a soft strategy instead

    @staticmethod
    def cheap_mean_field(game: ParticleGame) -> AnyMeanField:
        return as_mean_field(uniform_play(CheckedParticleGame(game), 32, 2))

    def __init__(self, env: OracleVecEnv, saved: Arrays) -> None:
        self._task = task = cast(ParticleTask, env.envs.task)
        if "shift" in saved and saved["shift"].shape == task.observation_space.shape:
            shift, scale = saved["shift"], saved["scale"]
        else:
            shift, scale = observation_statistics(task)
        self.statistics = {"shift": shift, "scale": scale}
        self._scaling = Scaling(shift, scale).with_actions_of(task.checked_game)
        self.env = ScaledVecEnv(env, self._scaling)

    def policy(self, model: BaseAlgorithm, is_greedy: bool) -> Policy:
        task = self._task
        greedy = SB3Policy.of(model, self._scaling, is_greedy=True)
        by_time, _ = task.frozen.sample(task.population, math.ceil(_N_COMPARED / task.horizon))
        observations = np.concatenate(by_time[:-1])
        network = as_network(greedy, task.checked_game, observations)
        if is_greedy or not task.checked_game.is_discrete:
            return network or greedy
        if network:
            return network.softmax(getattr(model.policy, "temperature", 1.0))
        return SB3Policy.of(model, self._scaling)

    def begin_self_play(self, model: BaseAlgorithm) -> Callable[[], None]:
        self._task.is_own_crowd = True
        return lambda: None  # the players are the mean field at every step


class EnvSetup(TrainingSetup):
    """Observations are standardised within the network. Continuous actions run from -1 to 1."""

    least_rollouts = 20
    self_play_shares = 0.5, 0.5
    _buffer: StoredReplayBuffer | None = None
    defaults = staticmethod(for_env_game)

    def __init__(self, env: OracleVecEnv, saved: Arrays) -> None:
        self._task = cast(EnvTask, env.envs.task)
        self._scaling = Scaling().with_actions_of(self._task.spaces)
        self._unscaled = env
        self.env = ScaledVecEnv(env, self._scaling)

    def connect(self, model: Any, stored: Sequence[StepBatch], most: int) -> None:
        task = self._task
        if hasattr(model, "exploration_rate"):
            self._unscaled.repeat_random_actions(lambda: model.exploration_rate)
        if stored:
            scale = task.reward_scale if self._unscaled.centre_rewards else 1.0
            self.statistics = {"reward_scale": np.array(scale)}
            buffer = StoredReplayBuffer(task, stored, model.policy, scale, most)
            model.replay_buffer = self._buffer = buffer
            for name, network in model.policy.named_children():
                if name.endswith("_net_target") and not hasattr(model.policy, "temperature"):
                    network.register_forward_hook(lambda _, __, values: buffer.clipped(values))

    def prepare(self, model: BaseAlgorithm) -> None:
        """Take the observation statistics from stored steps, or from episodes of random actions."""
        task = self._task
        if not any(getattr(module, "has_statistics", False) for module in model.policy.modules()):
            return
        if self._buffer and self._buffer.size():
            steps = self._buffer.steps[fixed_sample(self._buffer.size(), _STATISTICS_STEPS)]
            observations = task.spaces.observed(steps["observation"], steps["time"])
        else:
            with counting_steps() as count:
                observations, _ = task.frozen.sample(task.population, pure(UNIFORM), 32)
            count_steps(count.steps)
            self.further_steps = count.steps
        fit_extractors(model.policy, observations)

    def adapt(self, model: BaseAlgorithm, saved: Arrays) -> None:
        """Convert the Q-values to the present scale of the rewards."""
        if self._buffer and "reward_scale" in saved and not hasattr(model.policy, "temperature"):
            ratio = float(saved["reward_scale"] / self.statistics["reward_scale"])
            for name, layers in model.policy.named_modules():
                if isinstance(layers, torch.nn.Sequential) and _Q_NETWORK.fullmatch(name):
                    for parameter in layers[-1].parameters():
                        parameter.data *= ratio

    def soft_policies(self, model: BaseAlgorithm, completed_rounds: int) -> list[Policy]:
        """Return the Boltzmann policy of any Q-values, whose temperature falls with each round."""
        if not (self._buffer and self._task.spaces.is_discrete):
            return []
        policy = SB3Policy.of(model, self._scaling)
        unit = self._task.reward_scale / float(self.statistics["reward_scale"])
        policy.temperature = unit * max(_HOTTEST * _COOLING**completed_rounds, _COLDEST)
        return [policy]

    def policy(self, model: BaseAlgorithm, is_greedy: bool) -> Policy:
        return SB3Policy.of(model, self._scaling, is_greedy or not self._task.spaces.is_discrete)

    def begin_self_play(self, model: BaseAlgorithm) -> Callable[[], None]:
        self._task.record_episodes()
        return self._task.freeze_own_play


def setup_for(game: object) -> type[TrainingSetup]:
    setups = {"tabular": TabularSetup, "particle": ParticleSetup, "env": EnvSetup}
    return setups[kind_of(game).name]


def immediate_rewards(seen: Floats) -> Floats:
    """Estimate the rewards (T, X, A), up to a constant for each time and state.

    `seen` has the last reward that was seen for each, and NaN for an action that was never tried.
    An additive model, a state effect plus an action effect, is fitted by backfitting. Where an
    action was not tried, or was the only one tried, its action effect stands in for it.
    """
    tried = ~np.isnan(seen)
    usable = tried & (tried.sum(axis=-1, keepdims=True) > 1)
    per_state = usable.sum(axis=-1, keepdims=True).clip(1)
    per_action = usable.sum(axis=(0, 1)).clip(1)
    rewards = np.nan_to_num(seen)
    action_effect = np.zeros(tried.shape[-1])
    for _ in range(_BACKFITTING_ROUNDS):
        state_effect = ((rewards - action_effect) * usable).sum(-1, keepdims=True) / per_state
        action_effect = ((rewards - state_effect) * usable).sum(axis=(0, 1)) / per_action
    estimates = np.where(usable, rewards - state_effect, action_effect)
    return estimates * (np.abs(estimates) > 1e-12 * np.abs(rewards).max())  # drop rounding
