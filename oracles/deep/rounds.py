"""One round of training: a best response, or self-play. Each goes on from the last one's network.

A best response adds one or two routes to the set. A policy that trains against its own mean field
spreads over many at once. Alone it may cycle, so it only joins the set beside the best response,
and the meta-solver decides what it is worth, as in Self-Play PSRO (McAleer et al., 2022).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.callbacks import BaseCallback

from oracles.deep import training
from oracles.deep.hyperparameters import MAX_ENVS
from oracles.deep.learner import Learner, Trainer
from oracles.protocol import NETWORK, Arrays, Curves, Reply, Request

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
