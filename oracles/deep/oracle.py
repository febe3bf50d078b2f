"""Best responses from any Stable-Baselines3 algorithm.

The modules that need torch are imported inside methods, so that `import oracles` stays quick.
"""

import gc
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from annotated_types import Interval

from mfg_envs import names
from mfg_envs.kinds import AnyGame
from mfg_envs.tabular.task import OBSERVATIONS
from mfg_envs.validation import InputError, Share, brief, validated, warn, whole
from oracles.base import Reply, Request, Responder
from oracles.deep.hyperparameters import MAX_ENVS, checked_hyperparameters

# From either size on, garbage is collected before each best response.
_LARGE_BUFFER = 100_000  # steps
_LARGE_MEAN_FIELD = 2**19  # numbers


class SB3Oracle(Responder):
    """Trains a Stable-Baselines3 algorithm in the batched env, and returns its greedy policy.

    Each best response trains a new model, and a warm start copies only the networks' weights. In an
    `EnvGame` without `before_step`, it also learns from the run's earlier steps.

    Args:
        algorithm: A class such as `stable_baselines3.A2C`, or its name as "module:Class".
        steps: The environment steps for each reply, rounded down to whole rollouts. With "auto",
            the EGTA loop chooses them. In a tabular game it starts with few, and raises them toward
            200,000 when new strategies stop helping. Outside that loop, "auto" means 200,000.
        n_envs: How many players are stepped at once. The default is 250, or fewer for a long
            horizon.
        observation: One of "crowd-aware", "one-hot" and "population".
        warm_start: Whether each population's training starts from its previous network.
        centre_rewards: Whether to shape and scale the learner's rewards. In a tabular game this is
            potential-based reward shaping (Ng et al., 1999). The optimal policy stays the same.
        follow_crowd: The share of players whose behaviour policy is the population's current
            policy. It needs an off-policy algorithm and a tabular game. The default is 0.7 with
            the crowd-aware observation, and 0 otherwise.
        self_play: The share of the steps that trains a second policy against its own mean field,
            which joins the set too. It needs an on-policy algorithm, and a particle game or an
            `EnvGame`. In a particle game the default is 0.7, or 0 with discrete actions. In an
            `EnvGame` it is 0.5. The paper's loop and fictitious play never use it.
        device: The name of the torch device.
        threads: The number of CPU threads for torch. One is quickest for small networks.
        callback: An SB3 callback, its class or its name, or a list of those. It is used for every
            best response.
        save_dir: A folder in which to save each model, as `population-I-reply-K.zip`.
        **hyperparameters: Any argument of `algorithm`. These override the defaults in
            `oracles/deep/defaults.py`, where `gamma` is the game's discount.
    """

    @validated
    def __init__(
        self,
        algorithm: Callable[..., Any] | str,
        *,
        steps: int | str = "auto",
        n_envs: Annotated[int, Interval(ge=1, le=MAX_ENVS)] | None = None,
        observation: str = "crowd-aware",
        warm_start: bool = True,
        centre_rewards: bool = True,
        follow_crowd: Share | None = None,
        self_play: Annotated[float, Interval(ge=0, le=0.9)] | None = None,
        device: str = "cpu",
        threads: Annotated[int, Interval(ge=1, le=1024)] = 1,
        callback: object = None,
        save_dir: str | os.PathLike[str] | None = None,
        **hyperparameters: Any,
    ) -> None:
        from stable_baselines3.common.callbacks import BaseCallback

        from oracles.deep.learner import Learner
        from oracles.deep.training import checked_callbacks

        algorithm = names.load_plugin(algorithm) if isinstance(algorithm, str) else algorithm
        if isinstance(steps, str) and steps.lower() != "auto":
            raise InputError(f'steps must be a whole number or "auto", not {brief(steps)}')
        if not isinstance(save_dir, str | os.PathLike | None):
            raise InputError(f"save_dir must be a folder name, not {save_dir!r}")
        options = names.parameters(SB3Oracle).keys() - {"algorithm"}
        self.label = getattr(algorithm, "__name__", "sb3").lower()
        self.steps = "auto" if isinstance(steps, str) else whole(steps, "steps", 1, 10**12)
        self.self_play = self_play
        self.learner = Learner(
            algorithm=algorithm,
            label=self.label,
            hyperparameters=checked_hyperparameters(algorithm, hyperparameters, options),
            steps=self.steps,
            n_envs=n_envs,
            observation=names.lookup(observation, OBSERVATIONS, "observation"),
            warm_start=warm_start,
            centre_rewards=centre_rewards,
            follow_crowd=follow_crowd,
            device=_checked_device(device),
            threads=threads,
            callbacks=checked_callbacks(callback),
            save_dir=None if save_dir is None else Path(save_dir),
        )
        self.replays_stored_steps = self.learner.replays_stored_steps
        self.learns_from_stored_steps = self.learner.uses_stored_steps
        # The owner of a callback object may read what it collects.
        callbacks = self.learner.callbacks
        self.can_run_in_worker = not any(isinstance(entry, BaseCallback) for entry in callbacks)

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any]:
        """Return all the hyperparameters that SB3 will train with on `game`.

        This builds a model, so a bad hyperparameter is reported at once.
        """
        return self.hyperparameters_of(Request(game))

    def hyperparameters_of(self, request: Request) -> dict[str, Any]:
        self._self_play_share(request.game)  # which refuses one that is not possible
        return self.learner.hyperparameters_for(request.game, self.learner.budget(request))

    def _self_play_share(self, game: AnyGame) -> float:
        usual = self.learner.self_play_share(game)
        if self.self_play and usual is None:
            raise InputError(
                "self_play needs an on-policy oracle such as ppo, and a particle game or an EnvGame"
            )
        return usual or 0.0 if self.self_play is None else self.self_play

    def respond(self, request: Request) -> Reply:
        """Train a best response. The reply's memory holds the networks for a warm start."""
        from oracles.deep.learner import best_response, self_play

        budget = self.learner.budget(request)
        share = self._self_play_share(request.game)
        if not request.wants_self_play:
            share = 0
        if self.self_play and not share:
            warn("self_play has no effect without the default loop's soft strategies")
        size = getattr(getattr(request.mean_field, "states", None), "size", 0)
        if budget >= _LARGE_BUFFER or size >= _LARGE_MEAN_FIELD:
            gc.collect()  # SB3's models have reference cycles, so earlier buffers and envs linger
        reply = best_response(self.learner, request, budget, round(budget * (1 - share)))
        if not share:
            return reply
        learner = replace(self.learner, callbacks=[], save_dir=None)
        second = self_play(learner, request, budget, round(budget * share))
        curves = [
            (reply.env_steps + step, {f"self_play/{tag}": value for tag, value in point.items()})
            for step, point in second.curves
        ]
        return replace(
            reply,
            env_steps=reply.env_steps + second.env_steps,
            curves=reply.curves + curves,
            strategies=[second.policy],
            memory={**reply.memory, **second.memory},
        )


def _checked_device(device: str) -> str:
    import torch

    try:
        if device != "auto":
            torch.zeros(1, device=device)
    except (AssertionError, RuntimeError, TypeError) as error:
        raise InputError(f"cannot use device {device!r}: {str(error).splitlines()[0]}") from None
    return device
