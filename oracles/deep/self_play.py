"""Self-play: a policy trains against its own mean field, which is frozen anew for each rollout.

A best response adds one or two routes to the set. A policy that meets its own crowd spreads over
many at once. Alone it may cycle, so it only joins the set beside the best response, and the
meta-solver decides what it is worth, as in Self-Play PSRO (McAleer et al., 2022).

One network trains on through the whole run, for one round in each iteration.
"""

from collections.abc import Callable, Sequence
from typing import Any

from gymnasium.spaces import Box
from stable_baselines3.common.callbacks import BaseCallback

from oracles.deep.learner import Trainee
from oracles.protocol import Curves

_FIRST_ENTROPY = 0.2
_DECAY = 0.8  # of the entropy bonus and the learning rate, from one round to the next
_LEAST_SHARE = 0.03  # that is left of both, so that a long run goes on learning


class _BeforeRollout(BaseCallback):
    def __init__(self, function: Callable[[], None]) -> None:
        super().__init__()
        self._function = function

    def _on_rollout_start(self) -> None:
        self._function()

    def _on_step(self) -> bool:
        return True


def train_round(
    trainee: Trainee, steps: int, earlier: int, callbacks: Sequence[BaseCallback]
) -> Curves:
    """Train for `steps`. The network has had some `earlier` rounds."""
    model: Any = trainee.model
    if not trainee.is_mirrored:  # which has a schedule of its own
        share = max(_DECAY**earlier, _LEAST_SHARE)
        if not isinstance(model.action_space, Box) and "ent_coef" not in trainee.given:
            model.ent_coef = _FIRST_ENTROPY * share
        schedule = model.lr_schedule
        model.lr_schedule = lambda remaining: schedule(remaining) * share
    refreeze = _BeforeRollout(trainee.setup.begin_self_play(model))
    return trainee.train(steps, earlier, [refreeze, *callbacks])
