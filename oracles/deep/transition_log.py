"""A log of a learner's transitions in a tabular game, from which its preferences are estimated."""

import numpy as np

from mfg_envs.inputs.checks import Floats, Ints

_CAPACITY = 2**18  # transitions
_PRIOR_COUNT = 10  # a network's own Q-value counts as this many transitions
_BACKFITTING_ROUNDS = 10


class TransitionLog:
    """A ring buffer of the latest transitions, and a table (T, X, A) of the true rewards seen."""

    def __init__(self, shape: tuple[int, ...], is_stationary: bool = False) -> None:
        self._is_stationary = is_stationary
        self._reward_table = np.full(shape, np.nan)
        self._origins = np.empty(_CAPACITY, dtype=np.intp)  # flat indices into (T, X, A)
        self._successors = np.empty(_CAPACITY, dtype=np.intp)  # flat indices into (T+1, X)
        self._learner_rewards = np.empty(_CAPACITY)
        self._count = 0

    def add(
        self,
        t: int,
        states: Ints,
        actions: Ints,
        next_states: Ints,
        rewards: Floats,
        learner_rewards: Floats,
    ) -> None:
        """Record one step of many players. `learner_rewards` are `rewards` after any shaping."""
        t %= len(self._reward_table)
        self._reward_table[t, states, actions] = rewards
        _, n_states, n_actions = self._reward_table.shape
        rows = np.arange(self._count, self._count + len(states)) % _CAPACITY
        self._origins[rows] = (t * n_states + states) * n_actions + actions
        self._successors[rows] = (t + 1) * n_states + next_states
        self._learner_rewards[rows] = learner_rewards
        self._count += len(states)

    def mean_targets(self, q: Floats, gamma: float) -> Floats:
        """Move a network's `q`, (T, X, A), toward the mean of its temporal-difference targets.

        Where an action was taken often, this removes most of the network's approximation error.
        """
        filled = slice(self._count)
        values = q.max(axis=-1)
        # After the last time they are zero, unless the game goes on as before.
        values = np.append(values, values[0] * self._is_stationary)
        targets = self._learner_rewards[filled] + gamma * values[self._successors[filled]]
        sums = np.bincount(self._origins[filled], targets, q.size).reshape(q.shape)
        counts = np.bincount(self._origins[filled], minlength=q.size).reshape(q.shape)
        return (sums + _PRIOR_COUNT * q) / (counts + _PRIOR_COUNT)

    def immediate_rewards(self) -> Floats:
        """Estimate the rewards (T, X, A), up to a constant for each time and state.

        An additive model, a state effect plus an action effect, is fitted by backfitting. Where an
        action was not tried, or was the only one tried, its action effect stands in for it.
        """
        tried = ~np.isnan(self._reward_table)
        usable = tried & (tried.sum(axis=-1, keepdims=True) > 1)
        per_state = usable.sum(axis=-1, keepdims=True).clip(1)
        per_action = usable.sum(axis=(0, 1)).clip(1)
        rewards = np.nan_to_num(self._reward_table)
        action_effect = np.zeros(tried.shape[-1])
        for _ in range(_BACKFITTING_ROUNDS):
            state_effect = ((rewards - action_effect) * usable).sum(-1, keepdims=True) / per_state
            action_effect = ((rewards - state_effect) * usable).sum(axis=(0, 1)) / per_action
        estimates = np.where(usable, rewards - state_effect, action_effect)
        return estimates * (np.abs(estimates) > 1e-12 * np.abs(rewards).max())  # drop rounding
