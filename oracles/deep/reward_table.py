"""A table of immediate rewards, estimated from those that a learner saw in a tabular game."""

import numpy as np

from mfg_envs.inputs.checks import Floats

_BACKFITTING_ROUNDS = 10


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
