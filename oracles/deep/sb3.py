"""Best responses from any Stable-Baselines3 algorithm.

The modules that need torch are imported inside methods, so that `import oracles` stays quick.
"""

from __future__ import annotations

import copy
import gc
import os
import re
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from gymnasium.spaces import flatdim

from mfg_envs.envs.factories import BatchedEnv
from mfg_envs.envs.tabular_task import OBSERVATIONS
from mfg_envs.envs.task import episode_length
from mfg_envs.games.kinds import AnyGame, kind_of
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError, brief, flag, number, warn, whole
from oracles.deep.hyperparameters import (
    checked_hyperparameters,
    effective_hyperparameters,
    hyperparameter_names,
    require_room,
    with_schedules_sampled,
)
from oracles.deep.legacy import former_hyperparameters
from oracles.protocol import NETWORK, Arrays, Reply, Request, Responder, request_for

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

    from oracles.deep.setups import EnvSetup, TrainingSetup

FULL_STEPS = 200_000
CURRENT_RECIPE = 3
# From either size on, garbage is collected before each best response.
_LARGE_BUFFER = 100_000  # steps
_LARGE_MEAN_FIELD = 2**19  # numbers


class SB3Oracle(Responder):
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
        self_play: The share of the steps that trains a second policy against its own mean field,
            which joins the set too. It needs an on-policy algorithm and an `EnvGame`, where the
            default is 0.5. The paper's loop and fictitious play never use it.
        device: The name of the torch device.
        threads: The number of CPU threads for torch. One is quickest for small networks.
        callback: An SB3 callback, its class or its name, or a list of those. It is used for every
            best response.
        save_dir: A folder in which to save each model, as `population-I-reply-K.zip`. In a particle
            game the observation statistics are saved beside it, for `VecNormalize.load`.
        recipe: Runs of formats 1 and 2 set this to their format. It stands for the defaults that
            they had.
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
        self_play: float | None = None,
        device: str = "cpu",
        threads: int = 1,
        callback: object = None,
        save_dir: str | os.PathLike[str] | None = None,
        recipe: int = CURRENT_RECIPE,
        **hyperparameters: Any,
    ) -> None:
        from oracles.deep.callbacks import Callbacks

        recipe = whole(recipe, "recipe", 1, CURRENT_RECIPE)
        self._algorithm = names.load_plugin(algorithm) if isinstance(algorithm, str) else algorithm
        self.label = getattr(self._algorithm, "__name__", "sb3").lower()
        if isinstance(steps, str) and steps.lower() != "auto":
            raise InputError(f'steps must be a whole number or "auto", not {brief(steps)}')
        self.steps = "auto" if isinstance(steps, str) else whole(steps, "steps", 1, 10**12)
        self._n_envs = None if n_envs is None else whole(n_envs, "n_envs", 1, 2**20)
        self._observation = names.lookup(observation, OBSERVATIONS, "observation")
        self._warm_start = flag(warm_start, "warm_start")
        self._centre_rewards = flag(centre_rewards, "centre_rewards")
        follow_crowd = 0.0 if follow_crowd is None and recipe == 1 else follow_crowd
        self._follow_crowd = (
            None if follow_crowd is None else number(follow_crowd, "follow_crowd", 0, 1)
        )
        self._self_play = None if self_play is None else number(self_play, "self_play", 0, 0.9)
        self._device = _checked_device(device)
        self._threads = whole(threads, "threads", 1, 1024)
        self._callbacks = Callbacks(callback)
        if not isinstance(save_dir, str | os.PathLike | None):
            raise InputError(f"save_dir must be a folder name, not {save_dir!r}")
        self._save_dir = None if save_dir is None else Path(save_dir)
        options = names.parameters(SB3Oracle).keys() - {"algorithm"}
        given = checked_hyperparameters(self._algorithm, hyperparameters, options)
        self._hyperparameters = former_hyperparameters(recipe, self._algorithm, given)
        self._report_short_budget = (
            _refuse if recipe == CURRENT_RECIPE else warn
        )  # an older run must go on

    @property
    def can_run_in_worker(self) -> bool:  # type: ignore[override]
        """False with callback objects, whose owner may read what they collect."""
        return not self._callbacks.has_objects

    def _budget(self, request: Request) -> int:
        from oracles.deep.defaults import least_steps

        if isinstance(self.steps, int):
            return self.steps
        horizon = episode_length(request.game)
        least = least_steps(self._algorithm, horizon, self._n_envs, self._hyperparameters)
        return request.budget(least, FULL_STEPS)

    def _envs(self, request: Request, steps: int) -> BatchedEnv:
        from oracles.deep import defaults, setups

        share = steps // setups.SETUPS[kind_of(request.game)].least_rollouts
        usual = defaults.default_n_envs(self._algorithm, request.game, share, self._hyperparameters)
        # A particle game has no choice of observation, so the default is passed as None.
        observation = None if self._observation == "crowd-aware" else self._observation
        envs = request.make_envs(self._n_envs or usual, observation=observation)
        if steps < (least := envs.num_envs * envs.task.horizon):
            self._report_short_budget(
                f"in {steps:,} steps no episode ends, so the learner never sees the last time "
                f"steps. Raise steps to at least n_envs x horizon, which is {least:,}; to learn, "
                "it needs hundreds of episodes"
            )
        return envs

    def _build(
        self, envs: BatchedEnv, steps: int, seed: int, saved: Arrays, is_mirrored: bool
    ) -> tuple[BaseAlgorithm, TrainingSetup, dict[str, Any]]:
        """Return a model that is warm-started from the `saved` arrays, its setup and settings."""
        from oracles.deep import behaviour, defaults, masking, setups, training, vec_env
        from oracles.deep.random_search import is_random_search, require_suitable

        task = envs.task
        centre_rewards = self._centre_rewards
        if is_random_search(self._algorithm):
            require_suitable(envs)
            centre_rewards = False  # it standardises returns itself, and logs those that it gets
        given = copy.deepcopy(self._hyperparameters)
        setup_class = setups.SETUPS[kind_of(envs.game)]
        for_kind = setup_class.defaults(self._algorithm, task, given)
        settings = defaults.settings_for(
            self._algorithm, task, steps, envs.num_envs, given, for_kind
        )
        if is_mirrored:
            settings |= defaults.for_mirrored_sampling(settings, given)
        settings |= defaults.for_small_budget(settings, task, steps, envs.num_envs)
        # Multi-step returns would be those of the behaviour policy, and so biased.
        is_suited = self._observation == "crowd-aware" and given.get("n_steps", 1) == 1
        usual_share = behaviour.DEFAULT_SHARE if is_suited else 0
        behaviour_policy = behaviour.behaviour_policy_for(
            self._algorithm, task, envs.num_envs, self._follow_crowd, usual_share
        )
        if behaviour_policy and "stats_window_size" in hyperparameter_names(self._algorithm):
            # The learner's own episodes come last, so that only they are logged.
            learners = envs.num_envs - behaviour_policy.players
            settings.setdefault("stats_window_size", max(learners, 1))
        env = vec_env.OracleVecEnv(envs, centre_rewards, behaviour_policy)
        setup = setup_class(env, saved)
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
        return model, setup, settings

    def _may_mirror(self, envs: BatchedEnv) -> bool:
        from oracles.deep import defaults, setups

        suits = defaults.suits_mirrored_sampling(self._algorithm, envs, self._hyperparameters)
        return suits and setups.SETUPS[kind_of(envs.game)].can_pair_players

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any]:
        """Return all the hyperparameters that SB3 will train with on `game`.

        This builds a model, so a bad hyperparameter is reported at once.
        """
        from oracles.deep import defaults, setups, torch_scope

        self._self_play_share(game)  # which refuses one that is not possible
        request = request_for(game, setups.SETUPS[kind_of(game)].cheap_mean_field(game))
        steps = self._budget(request)
        given = self._hyperparameters
        with closing(self._envs(request, steps)) as envs, torch_scope.sb3_scope(self._threads):
            model, _, settings = self._build(envs, steps, 0, {}, is_mirrored=False)
            if self._may_mirror(envs):
                settings["mirrored_sampling"] = defaults.for_mirrored_sampling(settings, given)
            return effective_hyperparameters(self._algorithm, settings, model, steps)

    def given_hyperparameters(self) -> dict[str, Any]:
        """Return the algorithm and the user's hyperparameters, for a run to take checksums of."""
        return {"algorithm": self._algorithm, **with_schedules_sampled(self._hyperparameters)}

    def _self_play_share(self, game: AnyGame) -> float:
        from oracles.deep import defaults, setups

        usual = setups.SETUPS[kind_of(game)].self_play * defaults.is_on_policy(self._algorithm)
        if self._self_play and not usual:
            raise InputError("self_play needs an EnvGame, and an on-policy oracle such as ppo")
        return usual if self._self_play is None else self._self_play

    def respond(self, request: Request) -> Reply:
        """Train a best response. The reply's memory holds the networks for a warm start."""
        steps = self._budget(request)
        share = self._self_play_share(request.game) * request.wants_self_play
        if self._self_play and not share:
            warn("self_play has no effect without the default loop's soft strategies")
        reply = self._best_response(request, steps, round(steps * (1 - share)))
        return self._with_self_play(reply, request, steps, round(steps * share)) if share else reply

    def _with_self_play(self, reply: Reply, request: Request, budget: int, steps: int) -> Reply:
        """Spend `steps` of the `budget` on a round of self-play, and add its policy to `reply`."""
        from oracles.deep import self_play, torch_scope, training

        prefix = NETWORK + self_play.PREFIX
        saved = _under(prefix, request.memory)
        with closing(self._envs(request, budget)) as envs, torch_scope.sb3_scope(self._threads):
            seed = (request.seed + envs.num_envs) % 2**32  # past those of the response's envs
            model, setup, _ = self._build(envs, budget, seed, {}, is_mirrored=False)
            if not training.fits(model, saved):
                setup.prepare(model)
            task: Any = envs.task
            steps = training.whole_rollouts(model, steps, task.horizon)
            anneals_entropy = "ent_coef" not in self._hyperparameters
            saved, curves = self_play.train_round(model, task, steps, saved, anneals_entropy)
            policy = cast("EnvSetup", setup).self_play_policy(model)
        curves = [
            (reply.env_steps + step, {f"self_play/{tag}": value for tag, value in point.items()})
            for step, point in curves
        ]
        return replace(
            reply,
            env_steps=reply.env_steps + int(model.num_timesteps),
            curves=reply.curves + curves,
            strategies=[policy],
            memory={**reply.memory, **{prefix + key: array for key, array in saved.items()}},
        )

    def _best_response(self, request: Request, steps: int, spent: int) -> Reply:
        """Train for `spent` steps, with the hyperparameters that suit a budget of `steps`."""
        from oracles.deep import exploration, torch_scope, training

        size = getattr(getattr(request.mean_field, "states", None), "size", 0)
        if steps >= _LARGE_BUFFER or size >= _LARGE_MEAN_FIELD:
            gc.collect()  # SB3's models have reference cycles, so earlier buffers and envs linger
        envs = self._envs(request, steps)
        count = int(request.memory.get("replies", 0)) + 1
        name = f"population-{request.population}-reply-{count}"
        saved = _under(NETWORK, request.memory) if self._warm_start else {}
        may_mirror = self._may_mirror(envs)
        task: Any = envs.task  # a particle game's, wherever mirroring is possible
        noise = exploration.fine_noise(exploration.with_weight(saved, request.last_weight))
        is_mirrored = may_mirror and (noise is not None or exploration.has_sparse_rewards(task))

        with closing(envs), torch_scope.sb3_scope(self._threads):
            seed = request.seed % 2**32
            model, setup, settings = self._build(envs, steps, seed, saved, is_mirrored)
            if not training.fits(model, saved):
                setup.prepare(model)
            rounded = training.whole_rollouts(model, spent, task.horizon)
            mirroring = []
            if is_mirrored:
                noise = noise if training.fits(model, saved) else None
                mirroring = [exploration.MirroredExploration(model, envs, rounded, noise)]
                if "learning_rate" not in self._hyperparameters:
                    model.lr_schedule = mirroring[0].slowed(model.lr_schedule)
            with self._callbacks.for_response(name, setup) as callbacks:
                curves = training.learn(model, rounded, [*mirroring, *callbacks])
            policy: Any = setup.greedy_policy(model)
            preferences = setup.preferences(model) if request.wants_preferences else None
            saved = training.weights_of(model) | setup.statistics
            if may_mirror and not any(sampling.is_lost for sampling in mirroring):
                saved |= exploration.next_state(policy, task, is_mirrored)

        if self._save_dir is not None:
            self._save_dir.mkdir(parents=True, exist_ok=True)
            model.save(self._save_dir / f"{name}.zip")
            setup.save_scaling(self._save_dir / f"{name}.zip")
        return Reply(
            policy,
            int(model.num_timesteps),
            curves,
            preferences,
            memory=_memory(count, saved if self._warm_start else {}),
            budget=steps if self.steps == "auto" and request.effort else None,
            hyperparameters=effective_hyperparameters(self._algorithm, settings, model, steps),
        )

    def note_weight(self, population: int, weight: float) -> None:
        """Take the weight that a meta-solver of yours gave to the last `best_response`."""
        from oracles.deep.exploration import with_weight

        if memory := self.memories.get(population):
            saved = with_weight(_under(NETWORK, memory), weight)
            self.memories[population] = _memory(int(memory.get("replies", 0)), saved)

    def reset(self) -> None:
        """Forget the networks, so that the next best response is trained from scratch."""
        super().reset()
        self._callbacks.reset()


def _memory(replies: int, networks: Arrays) -> Arrays:
    return {"replies": np.array(replies), **{NETWORK + k: a for k, a in networks.items()}}


def _under(prefix: str, memory: Mapping[str, np.ndarray]) -> Arrays:
    return {k.removeprefix(prefix): a for k, a in memory.items() if k.startswith(prefix)}


def _refuse(message: str) -> None:
    raise InputError(message)


def _checked_device(device: str) -> str:
    import torch

    try:
        if device != "auto":
            torch.zeros(1, device=device)
    except (AssertionError, RuntimeError, TypeError) as error:
        raise InputError(f"cannot use device {device!r}: {str(error).splitlines()[0]}") from None
    return device
