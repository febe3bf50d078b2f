"""What a learner's own steps were paid, in a tabular game."""

import numpy as np

from mfg_envs.inputs.checks import Floats, Ints

_ROUNDS = 10


class Ledger:
    """The last reward seen for each time, state and action."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._paid = np.full(shape, np.nan)  # (T, X, A)

    def note(self, t: int, states: Ints, actions: Ints, rewards: Floats) -> None:
        """Take note of one step of many players."""
        self._paid[t, states, actions] = rewards

    def payments(self) -> Floats:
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
