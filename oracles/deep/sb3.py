"""Best responses from any Stable-Baselines3 algorithm.

The modules that need torch are imported inside methods, so that `import oracles` stays quick.
"""

from __future__ import annotations

import copy
import gc
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import flatdim

from mfg_envs.envs.batched import MeanFieldVectorEnv
from mfg_envs.envs.tabular_task import OBSERVATIONS
from mfg_envs.envs.task import episode_length
from mfg_envs.games.kinds import AnyGame, kind_of
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError, brief, flag, number, whole
from oracles.deep.hyperparameters import (
    checked_hyperparameters,
    effective_hyperparameters,
    hyperparameter_names,
    require_room,
    with_schedules_sampled,
)
from oracles.protocol import Reply

if TYPE_CHECKING:
    from oracles.deep.setups import TrainingSetup

Arrays = dict[str, np.ndarray]

FULL_STEPS = 200_000
CURRENT_RECIPE = 3
# From either size on, garbage is collected before each best response.
_LARGE_BUFFER = 100_000  # steps
_LARGE_MEAN_FIELD = 2**19  # numbers


@dataclass(frozen=True)
class DeepReply(Reply):
    """A best response, with the hyperparameters that it was trained with."""

    hyperparameters: dict[str, Any] = field(default_factory=dict, repr=False)


class SB3Oracle:
    """Trains a Stable-Baselines3 algorithm in the batched env, and returns its greedy policy.

    Each best response trains a new model, so no optimiser state and no transition from an earlier
    mean field carries over. A warm start copies only the networks' weights.

    Args:
        algorithm: A class such as `stable_baselines3.A2C`, or its name as "module:Class".
        steps: The environment steps for each best response, rounded down to whole rollouts.
            With "auto", the EGTA loop starts with few, and raises them toward 200,000 when new
            strategies stop helping. Outside that loop, "auto" means 200,000.
        n_envs: How many players are stepped at once. The default is 250, or fewer for a long
            horizon.
        observation: Either "crowd-aware" or "one-hot".
        warm_start: Whether each population's training starts from its previous network.
        centre_rewards: Whether to shape and scale the learner's rewards. In a tabular game this is
            potential-based reward shaping (Ng et al., 1999). The optimal policy stays the same.
        follow_crowd: The share of players whose behaviour policy is the population's current
            policy. It needs an off-policy algorithm and a tabular game. The default is 0.7 with
            the crowd-aware observation, and 0 otherwise.
        device: The name of the torch device.
        threads: The number of CPU threads for torch. One is quickest for small networks.
        callback: An SB3 callback, its class or its name, or a list of those. It is used for every
            best response.
        save_dir: A folder in which to save each model, as `population-I-reply-K.zip`. In a particle
            game the observation statistics are saved beside it, for `VecNormalize.load`.
        recipe: The version of the defaults. Only runs of an older format need it, and they set it
            themselves.
        **hyperparameters: Any argument of `algorithm`. These override the defaults in
            `oracles/deep/defaults.py`, where `gamma` is the game's discount.
    """

    def __init__(
        self,
        algorithm: Callable[..., Any] | str,
        *,
        steps: int | str = "auto",
        n_envs: int | None = None,
        observation: str = "crowd-aware",
        warm_start: bool = True,
        centre_rewards: bool = True,
        follow_crowd: float | None = None,
        device: str = "cpu",
        threads: int = 1,
        callback: Any = None,
        save_dir: str | os.PathLike[str] | None = None,
        recipe: int = CURRENT_RECIPE,
        **hyperparameters: Any,
    ) -> None:
        from oracles.deep.callbacks import Callbacks

        self._recipe = whole(recipe, "recipe", 1, CURRENT_RECIPE)
        self._algorithm = names.load_plugin(algorithm) if isinstance(algorithm, str) else algorithm
        self.label = getattr(self._algorithm, "__name__", "sb3").lower()
        if isinstance(steps, str) and steps.lower() != "auto":
            raise InputError(f'steps must be a whole number or "auto", not {brief(steps)}')
        self._steps = "auto" if isinstance(steps, str) else whole(steps, "steps", 1, 10**12)
        self._budget = FULL_STEPS if isinstance(self._steps, str) else self._steps
        self._n_envs = None if n_envs is None else whole(n_envs, "n_envs", 1, 2**20)
        self._observation = names.lookup(observation, OBSERVATIONS, "observation")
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
        options = names.parameters(SB3Oracle).keys() - {"algorithm"}
        self._hyperparameters = checked_hyperparameters(self._algorithm, hyperparameters, options)
        self.reset()

    def _envs(self, game: AnyGame, mean_field: Any, population: int) -> MeanFieldVectorEnv:
        from oracles.deep.defaults import default_n_envs

        return MeanFieldVectorEnv(
            game,
            num_envs=self._n_envs
            or default_n_envs(self._algorithm, game, self._budget, self._hyperparameters),
            mean_field=mean_field,
            population=population,
            # A particle game has no choice of observation, so the default is passed as None.
            observation=None if self._observation == "crowd-aware" else self._observation,
        )

    def _may_mirror(self, envs: MeanFieldVectorEnv) -> bool:
        """Return whether the learner may explore by mirrored sampling."""
        from oracles.deep.defaults import suits_mirrored_sampling

        return self._recipe > 2 and suits_mirrored_sampling(
            self._algorithm, envs, self._hyperparameters
        )

    def _build(
        self, envs: MeanFieldVectorEnv, seed: int, saved: Arrays, is_mirrored: bool = False
    ) -> tuple[Any, TrainingSetup, dict[str, Any]]:
        """Return a model that is warm-started from the `saved` arrays, its setup and settings."""
        from oracles.deep import behaviour, defaults, legacy, masking, setups, training, vec_env
        from oracles.deep.random_search import is_random_search, require_suitable

        task = envs.task
        centre_rewards = self._centre_rewards
        if is_random_search(self._algorithm):
            require_suitable(envs)
            centre_rewards = False  # it standardises returns itself, and logs those that it gets
        legacy.require_whole_episodes(self._recipe, self._budget, envs)
        given = copy.deepcopy(self._hyperparameters)
        settings = defaults.settings_for(self._algorithm, task, self._budget, envs.num_envs, given)
        if is_mirrored:
            settings |= defaults.for_mirrored_sampling(settings, given)
        if self._recipe > 2:
            settings |= defaults.for_small_budget(settings, task, self._budget, envs.num_envs)
        share = legacy.restore_settings(self._recipe, settings, given, self._follow_crowd)
        # Multi-step returns would be those of the behaviour policy, and so biased.
        is_suited = self._observation == "crowd-aware" and given.get("n_steps", 1) == 1
        behaviour_policy = behaviour.behaviour_policy_for(
            self._algorithm, task, envs.num_envs, share, behaviour.DEFAULT_SHARE if is_suited else 0
        )
        if behaviour_policy and "stats_window_size" in hyperparameter_names(self._algorithm):
            # The learner's own episodes come last, so that only they are logged.
            learners = envs.num_envs - behaviour_policy.players
            settings.setdefault("stats_window_size", max(learners, 1))
        env = vec_env.OracleVecEnv(envs, centre_rewards, behaviour_policy)
        setup = setups.SETUPS[kind_of(envs.game)](env, saved)
        require_room(
            settings, envs.num_envs, flatdim(task.observation_space), flatdim(task.action_space)
        )
        arguments = copy.deepcopy(settings)
        if task.is_masked:
            arguments["policy"] = masking.masked_policy(self._algorithm, settings["policy"])
        try:
            model = self._algorithm(env=setup.env, seed=seed, device=self._device, **arguments)
        except (AssertionError, KeyError, TypeError, ValueError) as error:
            if "action space" in str(error):
                supported = re.findall(r"<class '[\w.]+\.(\w+)'>", str(error))
                reason = f", since it takes only {' or '.join(supported)} actions" * bool(supported)
                raise InputError(
                    f"{self.label} cannot act in {task.action_space}{reason}: use ppo, which takes "
                    "any actions. dqn takes only Discrete ones, and sac and td3 only Box ones"
                ) from None
            raise InputError(f"the SB3 algorithm refused its options: {error}") from error
        training.warm_start(model, saved)
        setup.check_extractable(model)
        return model, setup, settings

    def budget_range(self, game: AnyGame) -> tuple[int, int] | None:
        """With `steps="auto"`, the least and the most steps of a best response in `game`."""
        from oracles.deep.defaults import least_steps

        if self._steps != "auto":
            return None
        return least_steps(
            self._algorithm, episode_length(game), self._n_envs, self._hyperparameters
        ), FULL_STEPS

    @contextmanager
    def spending(self, steps: int) -> Iterator[None]:
        """Within the block, a best response gets `steps`."""
        usual = self._budget
        self._budget = steps
        try:
            yield
        finally:
            self._budget = usual

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any]:
        """Return all the hyperparameters that SB3 will train with on `game`.

        This builds a model, so a bad hyperparameter is reported at once.
        """
        from oracles.deep.defaults import for_mirrored_sampling
        from oracles.deep.torch_scope import sb3_scope

        envs = self._envs(game, None, 0)
        with sb3_scope(self._threads):
            model, _, settings = self._build(envs, 0, {})
            if self._may_mirror(envs):
                settings["mirrored_sampling"] = for_mirrored_sampling(
                    settings, self._hyperparameters
                )
            return effective_hyperparameters(self._algorithm, settings, model, self._budget)

    def given_hyperparameters(self) -> dict[str, Any]:
        """Return the algorithm and the user's hyperparameters, for a run to take checksums of."""
        return {"algorithm": self._algorithm, **with_schedules_sampled(self._hyperparameters)}

    def best_response(
        self, game: AnyGame, mean_field: Any, population: int = 0, seed: int = 0
    ) -> Reply:
        """Train a best response to `mean_field` for one player of `population`."""
        from oracles.deep import exploration, torch_scope, training

        size = getattr(getattr(mean_field, "states", None), "size", 0)
        if self._budget >= _LARGE_BUFFER or size >= _LARGE_MEAN_FIELD:
            gc.collect()  # SB3's models have reference cycles, so earlier buffers and envs linger
        envs = self._envs(game, mean_field, population)
        population = envs.task.population
        seed = whole(seed, "seed", 0) % 2**32
        count = self._counts.get(population, 0) + 1
        name = f"population-{population}-reply-{count}"
        with torch_scope.sb3_scope(self._threads):
            saved = self._weights.get(population, {})
            is_mirrored = self._may_mirror(envs) and exploration.is_due(saved, envs.task)
            model, setup, settings = self._build(envs, seed, saved, is_mirrored)
            with self._callbacks.for_response(name, setup) as callbacks:
                curves, progress = self._train(model, envs, callbacks, saved, is_mirrored)
            policy = setup.greedy_policy(model)
            preferences = setup.preferences(model)
        if self._warm_start:
            self._weights[population] = training.weights_of(model) | setup.statistics | progress
        self._counts[population] = count
        if self._save_dir is not None:
            self._save_dir.mkdir(parents=True, exist_ok=True)
            model.save(self._save_dir / f"{name}.zip")
            setup.save_scaling(self._save_dir / f"{name}.zip")
        used = effective_hyperparameters(self._algorithm, settings, model, self._budget)
        return DeepReply(policy, int(model.num_timesteps), curves, preferences, used)

    def _train(
        self,
        model: Any,
        envs: MeanFieldVectorEnv,
        callbacks: list[Any],
        saved: Arrays,
        is_mirrored: bool,
    ) -> tuple[list[tuple[int, dict[str, float]]], Arrays]:
        """Train `model`. Return its curves, and what the next response's exploration goes by."""
        from oracles.deep import exploration, legacy, training

        steps = training.whole_rollouts(model, self._budget, envs.task.horizon)
        mirrored = None
        if is_mirrored:
            noise = exploration.fine_noise(saved) if training.fits(model, saved) else None
            mirrored = exploration.MirroredExploration(model, envs, steps, noise)
            callbacks = [mirrored, *callbacks]
            if "learning_rate" not in self._hyperparameters:
                model.lr_schedule = mirrored.slowed(model.lr_schedule)
        legacy.prepare(self._recipe, model, envs, steps)
        curves = training.learn(model, steps, callbacks)
        if not self._may_mirror(envs) or (mirrored and mirrored.is_lost):
            return curves, {}
        return curves, exploration.remembered(model, envs.task, is_mirrored)

    def note_weight(self, population: int, weight: float) -> None:
        """Take the weight that the meta-solver gave to the last best response."""
        from oracles.deep.exploration import remember_weight

        remember_weight(self._weights.get(population, {}), weight)

    def reset(self) -> None:
        """Forget the networks, so that the next best response is trained from scratch."""
        self._weights: dict[int, Arrays] = {}
        self._counts: dict[int, int] = {}  # of each population's best responses
        self._callbacks.reset()

    def state_dict(self) -> Arrays:
        """Return all that carries over between best responses, as plain arrays."""
        state = {f"{i}/replies": np.array(count) for i, count in self._counts.items()}
        for i, weights in self._weights.items():
            state.update({f"{i}/network/{name}": w for name, w in weights.items()})
        return state

    def load_state_dict(self, state: Arrays) -> None:
        """Restore the state that `state_dict` returned."""
        self.reset()
        for key, array in state.items():
            population, kind, *name = key.split("/", 2)
            if kind == "replies":
                self._counts[int(population)] = int(array)
            else:
                self._weights.setdefault(int(population), {})[name[0]] = array

    def take_networks(self, state: Arrays) -> None:
        """Warm-start from the networks in another oracle's `state_dict`, where they fit."""
        if self._warm_start:
            self.load_state_dict({key: a for key, a in state.items() if "/network/" in key})


def _checked_device(device: str) -> str:
    import torch

    try:
        if device != "auto":
            torch.zeros(1, device=device)
    except (AssertionError, RuntimeError, TypeError) as error:
        raise InputError(f"cannot use device {device!r}: {str(error).splitlines()[0]}") from None
    return device
