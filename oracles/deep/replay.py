"""The replay buffer of an off-policy learner in an `EnvGame` without `before_step`.

It holds steps with the env's own rewards, and prices each when it is sampled, so steps that were
taken against any earlier mean field serve as well. Some also get a new random time, so that one
step teaches the whole horizon, unless the env has a clock of its own.
"""

from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import BaseBuffer
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from torch import Tensor

from mfg_envs.core.spaces import Batch, take
from mfg_envs.env_games.players import CheckedEnvGame
from mfg_envs.env_games.steps import StepBatch, StepStore, have_finished, step_type, time_limit
from mfg_envs.env_games.task import EnvTask
from mfg_envs.kinds import read_game
from mfg_envs.validation import Ints
from oracles.base import Request
from oracles.learned.exploration import explore
from oracles.learned.markov import has_clock
from oracles.learned.model import Model, NoModelError

_RELABELLED_SHARE = 0.5  # the rest keep their time, at which precision matters most
_NEW_SHARE = 0.01
_TESTED_STEPS = 20_000  # after which no clock is looked for
_MOST_BATCHES = 64  # that are sampled at once, since each time takes a call of the game's reward
_MOST_NUMBERS = 2**22  # in their observations and features


def own_steps(request: Request, steps: int) -> list[StepBatch]:
    """Explore for up to so many `steps`. There is no batch if the game's steps cannot be stored."""
    game = read_game(request.game)
    if not isinstance(game, CheckedEnvGame) or game.is_coupled:
        return []
    population = game.populations[request.population]
    store = StepStore(population, game.n_populations)
    with closing(game), suppress(NoModelError):
        explore(Model(game, request.population, store), steps, (request.seed,))
    return store.batches or [StepBatch(np.zeros(0, step_type(population)), "exploration")]


class StoredReplayBuffer(BaseBuffer):
    """Samples from the run's `past` steps, and from those that the `task` takes from now on.

    Args:
        policy: The learner's, which makes tensors of observations.
        scale: What the rewards are divided by.
        most: The number of steps to keep. The newest are kept.

    Attributes:
        relabels: Whether a sampled step gets a new time.
    """

    def __init__(
        self, task: EnvTask, past: Sequence[StepBatch], policy: BasePolicy, scale: float, most: int
    ) -> None:
        super().__init__(most, policy.observation_space, policy.action_space, policy.device)
        self._task = task
        self._policy = policy
        self._scale = scale
        self._population = task.checked_game.populations[task.population]
        self._rng = np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002  (SB3 seeds it)
        self._ready: list[ReplayBufferSamples] = []
        self.steps = np.concatenate([batch.steps for batch in past])[-most:]
        # The empirical game's episodes share their random numbers, which would look like a clock.
        self._independent = [batch.steps for batch in past if batch.source != "empirical"]
        self._tested = 0  # how many of those there were at the last test for a clock
        self.relabels = True
        self._time_limit = time_limit(self.steps, task.horizon)
        self._test_for_clock()
        self._best_rewards = np.zeros(2)  # of a step that goes on and of a last one, or zero
        task.taken = []

    def add(self, *transition: Any) -> None:
        """Do nothing. The task keeps each step, with the features and the env's own reward."""

    def size(self) -> int:
        return len(self.steps)

    def _take_in_new_steps(self) -> None:
        """Add the task's new steps. That copies all, so it waits until they are a fair share."""
        taken = self._task.taken or []
        if sum(map(len, taken)) <= _NEW_SHARE * self.size():
            return
        self.steps = np.concatenate([self.steps, *taken])[-self.buffer_size :]
        self._time_limit = time_limit(self.steps, self._task.horizon)
        if self.relabels and self._tested < _TESTED_STEPS:
            self._independent += taken
            self._test_for_clock()
        taken.clear()

    def _test_for_clock(self) -> None:
        if (count := sum(map(len, self._independent))) > 2 * self._tested:
            self._tested = count
            self.relabels = not has_clock(np.concatenate(self._independent))

    def sample(self, batch_size: int, env: object = None) -> Any:
        """Return a batch of transitions, with the rewards of the task's frozen mean field."""
        if not self._ready or len(self._ready[-1].rewards) != batch_size:
            self._take_in_new_steps()
            numbers = batch_size * (self._task.spaces.observation_size + self._population.dim)
            count = max(min(self.size() // batch_size, _MOST_NUMBERS // numbers, _MOST_BATCHES), 1)
            fields = self._get_samples(self._rng.integers(self.size(), size=count * batch_size))[:5]
            parts = [slice(k * batch_size, (k + 1) * batch_size) for k in range(count)]
            self._ready = [ReplayBufferSamples(*(take(f, part) for f in fields)) for part in parts]
        return self._ready.pop()

    def _get_samples(self, rows: Ints, env: object = None) -> Any:
        spaces = self._task.spaces
        steps = self.steps[rows]
        limit = self._time_limit
        is_new = self._rng.random(len(rows)) < self.relabels * _RELABELLED_SHARE
        times = np.where(is_new, self._rng.integers(limit, size=len(rows)), steps["time"])
        dones = have_finished(steps, limit) | (times + 1 >= limit)
        rewards = self._task.priced_again(steps, times) / self._scale
        np.maximum.at(self._best_rewards, have_finished(steps, limit).astype(int), rewards)
        actions = steps["action"].reshape(len(rows), -1).copy()
        if not spaces.is_discrete:
            actions = (2 * (actions - spaces.low) / (spaces.high - spaces.low) - 1).astype("f")
        return ReplayBufferSamples(
            self._observed(steps["observation"], times),
            self.to_torch(actions),
            self._observed(steps["next_observation"], times + 1),
            self.to_torch(dones[:, None].astype("f")),
            self.to_torch(rewards[:, None].astype("f")),
        )

    def clipped(self, values: Tensor) -> Tensor:
        """Clip target values at what an episode of the best rewards so far would earn.

        Without a discount, the bias of Q-learning's maximum can otherwise grow without bound.
        """
        return values.clamp(max=float(self._best_rewards @ [self._time_limit, 1]))

    def _observed(self, vectors: np.ndarray, times: Ints) -> Batch:
        return self._policy.obs_to_tensor(self._task.spaces.observed(vectors, times))[0]
