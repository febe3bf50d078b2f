"""Best responses from any Stable-Baselines3 algorithm."""

from __future__ import annotations

import copy
import gc
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfg_envs.envs.batched import MeanFieldVectorEnv
from mfg_envs.envs.tabular_task import OBSERVATIONS
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError, flag, number, whole
from oracles.deep.hyperparameters import (
    checked_hyperparameters,
    effective,
    hyperparameter_names,
    require_room,
)
from oracles.protocol import Reply

if TYPE_CHECKING:
    from oracles.deep.setups import TrainingSetup

Arrays = dict[str, np.ndarray]

MAX_STEPS = 10**12
_LARGE_BUFFER, _LARGE_CROWD = 100_000, 2**19  # steps, and numbers


class SB3Oracle:
    """Trains an SB3-style algorithm in the batched env, and reads out its greedy policy.

    Each reply trains a new model, so no optimiser state and no transition gathered under an old
    mean field carries over. A warm start copies the networks' weights only.

    Args:
        algorithm: a class such as `stable_baselines3.A2C`, or its name as "module:Class".
        steps: environment steps for each reply, rounded down to whole rollouts.
        n_envs: how many players are stepped at once; by default 250, or fewer for a long horizon.
        observation: "crowd-aware" or "one-hot".
        warm_start: begin each population's reply from its last network.
        centre_rewards: shift and scale rewards for the learner; the best policy stays the same.
        follow_crowd: the share of players who explore by the crowd's own policy, for an off-policy
            learner in a tabular game. By default 0.7 with the crowd-aware observation, else 0.
        device: torch's name of the device.
        threads: torch's CPU threads. One is quickest for small networks.
        callback: an SB3 callback, its class or its name, or a list of those, for every reply.
        save_dir: if given, each reply is saved there as `population-I-reply-K.zip`. In a
            particle game its observation scaling goes beside it, for `VecNormalize.load`.
        recipe: only for runs of an older format, which set it themselves.
        hyperparameters: any argument of `algorithm`. They win over the defaults in
            `oracles/deep/defaults.py`, where `gamma` is the game's discount.
    """

    def __init__(
        self,
        algorithm: Callable[..., Any] | str,
        *,
        steps: int = 200_000,
        n_envs: int | None = None,
        observation: str = "crowd-aware",
        warm_start: bool = True,
        centre_rewards: bool = True,
        follow_crowd: float | None = None,
        device: str = "cpu",
        threads: int = 1,
        callback: Any = None,
        save_dir: str | os.PathLike[str] | None = None,
        recipe: int = 2,
        **hyperparameters: Any,
    ) -> None:
        from oracles.deep.callbacks import Callbacks

        self._recipe = whole(recipe, "recipe", 1, 2)
        self._algorithm = names.load_plugin(algorithm) if isinstance(algorithm, str) else algorithm
        self.label = getattr(self._algorithm, "__name__", "sb3").lower()
        self._steps = whole(steps, "steps", 1, MAX_STEPS)
        self._n_envs = None if n_envs is None else whole(n_envs, "n_envs", 1, 2**20)
        self._observation = names.lookup(observation, OBSERVATIONS, "observation")
        self._is_crowd_aware = self._observation == OBSERVATIONS[0]
        self._warm_start = flag(warm_start, "warm_start")
        self._centre_rewards = flag(centre_rewards, "centre_rewards")
        self._follow_crowd = (
            None if follow_crowd is None else number(follow_crowd, "follow_crowd", 0, 1)
        )
        self._device = _checked_device(device)
        self._threads = whole(threads, "threads", 1, 1024)
        self._callbacks = Callbacks(callback)
        if not isinstance(save_dir, str | os.PathLike | None):
            raise InputError(f"save_dir must be a folder name, not {save_dir!r}")
        self._save_dir = None if save_dir is None else Path(save_dir)
        own = names.parameters(SB3Oracle).keys() - {"algorithm"}
        self._hyperparameters = checked_hyperparameters(self._algorithm, hyperparameters, own)
        self.reset()

    def _envs(self, game: AnyGame, mean_field: Any, population: int) -> MeanFieldVectorEnv:
        from oracles.deep.defaults import default_n_envs

        return MeanFieldVectorEnv(
            game,
            num_envs=self._n_envs
            or default_n_envs(self._algorithm, game, self._steps, self._hyperparameters),
            mean_field=mean_field,
            population=population,
            observation=None if self._is_crowd_aware else self._observation,
        )

    def _build(
        self, envs: MeanFieldVectorEnv, seed: int, kept: Arrays
    ) -> tuple[Any, TrainingSetup, dict[str, Any]]:
        """A model that starts from what was `kept` of another, its setup, and its settings."""
        from oracles.deep import legacy, training
        from oracles.deep.behaviour import behaviour_policy_for
        from oracles.deep.defaults import settings_for
        from oracles.deep.masking import masked_policy
        from oracles.deep.setups import setup_for
        from oracles.deep.vec_env import OracleVecEnv

        task = envs.episodes.task
        given = copy.deepcopy(self._hyperparameters)
        settings = settings_for(self._algorithm, task, self._steps, envs.num_envs, given)
        # Returns over several steps would be those of the behaviour policy.
        by_default = self._is_crowd_aware and given.get("n_steps", 1) == 1
        share = legacy.restore_settings(self._recipe, settings, given, self._follow_crowd)
        behaviour = behaviour_policy_for(self._algorithm, task, envs.num_envs, share, by_default)
        if behaviour and "stats_window_size" in hyperparameter_names(self._algorithm):
            # The learner's own episodes come last, so that only they are logged.
            settings.setdefault("stats_window_size", max(envs.num_envs - behaviour.count, 1))
        env = OracleVecEnv(envs, self._centre_rewards, behaviour)
        setup = setup_for(env, kept)
        require_room(settings, envs.num_envs, task.observation_space.shape[0], setup.outputs)
        policy = masked_policy(self._algorithm, settings["policy"]) if task.is_masked else None
        try:
            arguments = copy.deepcopy(settings) | {"policy": policy or settings["policy"]}
            model = self._algorithm(env=setup.env, seed=seed, device=self._device, **arguments)
        except (AssertionError, KeyError, TypeError, ValueError) as error:
            if "action space" in str(error):
                raise InputError(
                    f"this oracle cannot act in {task.action_space}: use ppo; or dqn for discrete "
                    "actions, or sac or td3 for continuous ones"
                ) from None
            raise InputError(f"the SB3 algorithm refused its options: {error}") from error
        training.warm_start(model, {k: w for k, w in kept.items() if k not in setup.memory})
        setup.require_readable(model)
        return model, setup, settings

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any]:
        """All that SB3 will train with on `game`. A model is built, so bad ones show at once."""
        from oracles.deep.torch_scope import sb3_scope

        envs = self._envs(game, None, 0)
        with sb3_scope(self._threads):
            model, _, settings = self._build(envs, 0, {})
            return effective(self._algorithm, settings, model)

    def best_response(
        self, game: AnyGame, mean_field: Any, population: int = 0, seed: int = 0
    ) -> Reply:
        from oracles.deep import legacy, training
        from oracles.deep.torch_scope import sb3_scope

        crowd_size = getattr(getattr(mean_field, "states", None), "size", 0)
        if self._steps >= _LARGE_BUFFER or crowd_size >= _LARGE_CROWD:
            gc.collect()  # SB3's models refer to themselves, so earlier buffers and crowds linger
        envs = self._envs(game, mean_field, population)
        population, seed = envs.episodes.task.population, whole(seed, "seed", 0) % 2**32
        count = self._replies.get(population, 0) + 1
        name = f"population-{population}-reply-{count}"
        with sb3_scope(self._threads):
            model, setup, _ = self._build(envs, seed, self._weights.get(population, {}))
            with self._callbacks.serving(name, setup) as callbacks:
                steps = training.whole_rollouts(model, self._steps)
                legacy.prepare(self._recipe, model, envs, steps)
                curves = training.learn(model, steps, callbacks)
            policy, preferences = setup.read_out(model), setup.preferences(model)
        if self._warm_start:
            self._weights[population] = training.weights_of(model) | setup.memory
        self._replies[population] = count
        if self._save_dir is not None:
            self._save_dir.mkdir(parents=True, exist_ok=True)
            model.save(self._save_dir / f"{name}.zip")
            setup.save_scaling(self._save_dir / f"{name}.zip")
        return Reply(policy, int(model.num_timesteps), curves, preferences)

    def reset(self) -> None:
        """Forget the networks, so that the next reply starts cold."""
        self._weights: dict[int, dict[str, np.ndarray]] = {}
        self._replies: dict[int, int] = {}
        self._callbacks.reset()

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that carries over between replies, as plain arrays."""
        state = {f"{i}/replies": np.array(count) for i, count in self._replies.items()}
        for i, weights in self._weights.items():
            state.update({f"{i}/network/{name}": w for name, w in weights.items()})
        return state

    def load_state_dict(self, state: dict[str, np.ndarray]) -> None:
        """Carry on from what `state_dict` gave."""
        self.reset()
        for key, array in state.items():
            population, kind, *name = key.split("/", 2)
            if kind == "replies":
                self._replies[int(population)] = int(array)
            else:
                self._weights.setdefault(int(population), {})[name[0]] = array


def _checked_device(device: str) -> str:
    import torch

    try:
        if device != "auto":
            torch.zeros(1, device=device)
    except (AssertionError, RuntimeError, TypeError) as error:
        raise InputError(f"cannot use device {device!r}: {str(error).splitlines()[0]}") from None
    return device
