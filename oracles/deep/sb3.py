"""Best responses from any Stable-Baselines3 algorithm.

The modules that need torch are imported inside methods, so that `import oracles` stays quick.
"""

from __future__ import annotations

import gc
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfg_envs.envs.tabular_task import OBSERVATIONS
from mfg_envs.envs.task import episode_length
from mfg_envs.games.kinds import AnyGame, kind_of
from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError, brief, flag, number, warn, whole
from oracles.deep.hyperparameters import checked_hyperparameters, with_schedules_sampled
from oracles.deep.legacy import former_hyperparameters
from oracles.protocol import NETWORK, Arrays, Curves, Reply, Request, Responder, request_for

if TYPE_CHECKING:
    from oracles.deep.learner import Learner, Trainee

FULL_STEPS = 200_000
CURRENT_RECIPE = 3
MAX_ENVS = 2**20
_SELF_PLAY = NETWORK + "self-play/"  # how the second network's keys begin in a memory
# From either size on, garbage is collected before each best response.
_LARGE_BUFFER = 100_000  # steps
_LARGE_MEAN_FIELD = 2**19  # numbers


class SB3Oracle(Responder):
    """Trains a Stable-Baselines3 algorithm in the batched env, and returns its greedy policy.

    Each best response trains a new model, so no optimiser state and no transition from an earlier
    mean field carries over. A warm start copies only the networks' weights.

    Args:
        algorithm: A class such as `stable_baselines3.A2C`, or its name as "module:Class".
        steps: The environment steps for each reply, rounded down to whole rollouts. With "auto",
            the EGTA loop chooses them. In a tabular game it starts with few, and raises them toward
            200,000 when new strategies stop helping. Outside that loop, "auto" means 200,000.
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
            which joins the set too. It needs an on-policy algorithm, and a particle game or an
            `EnvGame`. In a particle game the default is 0.7, or 0.3 with discrete actions. In an
            `EnvGame` it is 0.5. The paper's loop and fictitious play never use it.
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
        self._n_envs = None if n_envs is None else whole(n_envs, "n_envs", 1, MAX_ENVS)
        self._observation = names.lookup(observation, OBSERVATIONS, "observation")
        self._warm_start = flag(warm_start, "warm_start")
        self._centre_rewards = flag(centre_rewards, "centre_rewards")
        follow_crowd = 0.0 if follow_crowd is None and recipe == 1 else follow_crowd
        self._follow_crowd = (
            None if follow_crowd is None else number(follow_crowd, "follow_crowd", 0, 1)
        )
        self.self_play = None if self_play is None else number(self_play, "self_play", 0, 0.9)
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

    @property
    def _learner(self) -> Learner:
        from oracles.deep.learner import Learner

        return Learner(
            self._algorithm,
            self.label,
            self._hyperparameters,
            self._n_envs,
            self._observation,
            self._centre_rewards,
            self._follow_crowd,
            self._device,
            self._threads,
            self._report_short_budget,
        )

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any]:
        """Return all the hyperparameters that SB3 will train with on `game`.

        This builds a model, so a bad hyperparameter is reported at once.
        """
        self._self_play_share(game)  # which refuses one that is not possible
        return self._learner.hyperparameters_for(game, self._budget(request_for(game)))

    def given_hyperparameters(self) -> dict[str, Any]:
        """Return the algorithm and the user's hyperparameters, for a run to take checksums of."""
        return {"algorithm": self._algorithm, **with_schedules_sampled(self._hyperparameters)}

    def _self_play_share(self, game: AnyGame) -> float:
        from oracles.deep import defaults, setups

        is_possible = defaults.is_on_policy(self._algorithm)
        usual = setups.SETUPS[kind_of(game)].self_play_share(game) if is_possible else 0.0
        if self.self_play and not usual:
            raise InputError(
                "self_play needs an on-policy oracle such as ppo, and a particle game or an EnvGame"
            )
        return usual if self.self_play is None else self.self_play

    def respond(self, request: Request) -> Reply:
        """Train a best response. The reply's memory holds the networks for a warm start."""
        budget = self._budget(request)
        share = self._self_play_share(request.game) * request.wants_self_play
        if self.self_play and not share:
            warn("self_play has no effect without the default loop's soft strategies")
        size = getattr(getattr(request.mean_field, "states", None), "size", 0)
        if budget >= _LARGE_BUFFER or size >= _LARGE_MEAN_FIELD:
            gc.collect()  # SB3's models have reference cycles, so earlier buffers and envs linger
        steps = round(budget * (1 - share))
        reply = self._best_response(request, self._learner, budget, steps)
        if not share:
            return reply
        return _joined(reply, self._self_play_round(request, budget, round(budget * share)))

    def _best_response(
        self, request: Request, learner: Learner, budget: int, steps: int, is_greedy: bool = True
    ) -> Reply:
        """Train for `steps`, with the hyperparameters that suit the whole `budget`."""
        from oracles.deep import training

        saved = _under(NETWORK, request.memory) if self._warm_start else {}
        with learner.trainee(request, budget, steps, saved) as trainee:
            model = trainee.model
            setup = trainee.setup
            has_fitted = trainee.start_from(saved, training.warm_start)
            earlier = _earlier_rounds(request, saved) if has_fitted else 0
            with self._callbacks.for_response(_model_name(request), setup) as callbacks:
                curves = trainee.train(steps, earlier, callbacks)
            policy = setup.greedy_policy(model) if is_greedy else setup.stochastic_policy(model)
            preferences = setup.preferences(model) if request.wants_preferences else None
        self._save(trainee, _model_name(request))
        memory = _memory(NETWORK, trainee, earlier) if self._warm_start else {}
        reply = self._reply(request, trainee, policy, curves, memory)
        return replace(reply, preferences=preferences)

    def _self_play_round(
        self, request: Request, budget: int, steps: int, is_alone: bool = False
    ) -> Reply:
        """Train a second network for `steps`, against its own mean field.

        If it `is_alone`, with no best response beside it, the callbacks and `save_dir` apply to it.
        """
        from oracles.deep import self_play, training
        from oracles.deep.callbacks import Callbacks

        saved = _under(_SELF_PLAY, request.memory)
        # An EnvGame's envs have consecutive seeds, so go past those of the best response.
        request = replace(request, seed=request.seed + MAX_ENVS)
        name = _model_name(request)
        learner = self._learner.for_self_play(request.game, steps)
        with learner.trainee(request, budget, steps, saved) as trainee:
            has_fitted = trainee.start_from(saved, training.load_weights)
            earlier = _earlier_rounds(request, saved) if has_fitted else 0
            watching = self._callbacks if is_alone else Callbacks(None)
            with watching.for_response(name, trainee.setup) as callbacks:
                curves = self_play.train_round(trainee, steps, earlier, callbacks)
            policy = trainee.setup.stochastic_policy(trainee.model)
        if is_alone:
            self._save(trainee, name)
        return self._reply(request, trainee, policy, curves, _memory(_SELF_PLAY, trainee, earlier))

    def _reply(
        self, request: Request, trainee: Trainee, policy: Any, curves: Curves, memory: Arrays
    ) -> Reply:
        is_adaptive = self.steps == "auto" and request.effort
        return Reply(
            policy,
            int(trainee.model.num_timesteps),
            curves,
            memory={"replies": np.array(_replies(request) + 1), **memory},
            budget=trainee.hyperparameters["steps"] if is_adaptive else None,
            hyperparameters=trainee.hyperparameters,
        )

    def _save(self, trainee: Trainee, name: str) -> None:
        if self._save_dir is not None:
            self._save_dir.mkdir(parents=True, exist_ok=True)
            trainee.model.save(self._save_dir / f"{name}.zip")
            trainee.setup.save_scaling(self._save_dir / f"{name}.zip")

    def note_weight(self, population: int, weight: float) -> None:
        """Do nothing. Training does not depend on the weight that a best response was given."""

    def reset(self) -> None:
        """Forget the networks, so that the next best response is trained from scratch."""
        super().reset()
        self._callbacks.reset()


def _replies(request: Request) -> int:
    """Return the number of replies that the population has had so far."""
    return int(request.memory.get("replies", 0))


def _earlier_rounds(request: Request, saved: Arrays) -> int:
    """Return how far the exploration schedule of the `saved` network has come.

    A network from another run goes halfway back, since the game may have changed.
    """
    rounds = int(saved.get("rounds", _replies(request)))  # which formats 1 to 3 lack
    return rounds if _replies(request) else rounds // 2


def _memory(prefix: str, trainee: Trainee, earlier: int) -> Arrays:
    """Return what the next round of the trainee's network starts from."""
    arrays = trainee.arrays() | {"rounds": np.array(earlier + 1)}
    return {prefix + key: array for key, array in arrays.items()}


def _model_name(request: Request) -> str:
    return f"population-{request.population}-reply-{_replies(request) + 1}"


def _joined(response: Reply, self_play: Reply) -> Reply:
    """Return the best `response`, with the policy of the `self_play` round that followed it."""
    curves = [
        (response.env_steps + step, {f"self_play/{tag}": value for tag, value in point.items()})
        for step, point in self_play.curves
    ]
    return replace(
        response,
        env_steps=response.env_steps + self_play.env_steps,
        curves=response.curves + curves,
        strategies=[self_play.policy],
        memory={**response.memory, **self_play.memory},
    )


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
