"""Self-play: a policy trains against its own mean field, which is frozen anew for each rollout.

A best response adds one or two routes to the set. A stochastic policy that meets its own crowd
spreads over many at once. Alone it may cycle, so it only joins the set beside the best response,
and the meta-solver decides what it is worth, as in Self-Play PSRO (McAleer et al., 2022).
"""

from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from mfg_envs.envs.env_task import EnvTask
from oracles.deep import training
from oracles.protocol import Arrays, Curves

PREFIX = "self-play/"  # how its keys begin among the arrays of a warm start
_ROUNDS = "rounds"
_FIRST_ENTROPY = 0.2
_DECAY = 0.8  # of the entropy bonus and the learning rate, from one round to the next
_LEAST_SHARE = 0.03  # that is left of both, so that a long run goes on learning


class _Refreeze(BaseCallback):
    def __init__(self, task: EnvTask) -> None:
        super().__init__()
        self._task = task

    def _on_rollout_start(self) -> None:
        self._task.freeze_own_play()

    def _on_step(self) -> bool:
        return True


def train_round(
    model: Any, task: EnvTask, steps: int, saved: Arrays, anneals_entropy: bool
) -> tuple[Arrays, Curves]:
    """Go on from the round that was `saved`. Return what the next one needs, and the curves."""
    rounds = 0
    if training.fits(model, saved):
        rounds = int(saved[_ROUNDS])
        training.load_weights(model, saved)
    share = max(_DECAY**rounds, _LEAST_SHARE)
    if anneals_entropy and hasattr(model, "ent_coef") and task.spaces.is_discrete:
        model.ent_coef = _FIRST_ENTROPY * share
    schedule = model.lr_schedule
    model.lr_schedule = lambda remaining: schedule(remaining) * share
    task.record_episodes()
    curves = training.learn(model, steps, [_Refreeze(task)])
    return training.weights_of(model) | {_ROUNDS: np.array(rounds + 1)}, curves
