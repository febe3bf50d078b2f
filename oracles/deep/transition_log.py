"""What a learner's own steps were paid, in a tabular game."""

import numpy as np

from mfg_envs.inputs.checks import Floats, Ints

_ROUNDS = 10
_KEPT = 2**18  # steps
_PRIOR = 10  # a network's own value counts as this many steps


class TransitionLog:
    """The last reward seen for each time, state and action; and the latest steps."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._paid = np.full(shape, np.nan)  # (T, X, A)
        # Of each step: its place in a table (T, X, A), where it led in (T, X), and what it paid.
        self._taken, self._reached = np.empty((2, _KEPT), dtype=np.intp)
        self._shown, self._count = np.empty(_KEPT), 0

    def add(
        self, t: int, before: Ints, actions: Ints, after: Ints, rewards: Floats, shown: Floats
    ) -> None:
        """Take note of one step of many players. The learner was `shown` these for `rewards`."""
        self._paid[t, before, actions] = rewards
        _, n_states, n_actions = self._paid.shape
        rows = np.arange(self._count, self._count + len(before)) % _KEPT
        self._taken[rows] = (t * n_states + before) * n_actions + actions
        self._reached[rows], self._shown[rows] = (t + 1) * n_states + after, shown
        self._count += len(before)

    def mean_targets(self, q: Floats, gamma: float) -> Floats:
        """A network's `q`, (T, X, A), moved toward the mean of its own one-step targets.

        Where an action was taken often, this sheds the error of the network's fit.
        """
        kept, values = slice(self._count), np.pad(q.max(axis=-1), ((0, 1), (0, 0))).ravel()
        targets = self._shown[kept] + gamma * values[self._reached[kept]]
        sums, counts = (np.bincount(self._taken[kept], own, q.size) for own in (targets, None))
        return (sums.reshape(q.shape) + _PRIOR * q) / (counts.reshape(q.shape) + _PRIOR)

    def immediate_rewards(self) -> Floats:
        """(T, X, A), up to a level in each state. An untried action gets what it adds elsewhere."""
        tried = ~np.isnan(self._paid)
        compared = tried & (tried.sum(axis=-1, keepdims=True) > 1)
        paid, usual = np.nan_to_num(self._paid), np.zeros(tried.shape[-1])
        by_state, by_action = compared.sum(axis=-1, keepdims=True), compared.sum(axis=(0, 1))
        for _ in range(_ROUNDS):  # fit a level for each state and a term for each action, in turn
            level = ((paid - usual) * compared).sum(axis=-1, keepdims=True) / by_state.clip(1)
            usual = ((paid - level) * compared).sum(axis=(0, 1)) / by_action.clip(1)
        payments = np.where(compared, paid - level, usual)
        return payments * (np.abs(payments) > 1e-12 * np.abs(paid).max())  # the rest is rounding
