"""MFGLib's environments as games."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mfg_envs.tabular.game import Game
from mfg_envs.tabular.separable import without_crowd
from mfg_envs.validation import Floats, InputError


class MFGLibGame(Game):
    """An `mfglib.env.Environment`, with states and actions flattened in row-major order."""

    def __init__(self, environment: Any) -> None:
        self._environment = environment
        self._original_horizon = environment.T
        self._original_mu0 = environment.mu0.clone()
        super().__init__(
            horizon=environment.T + 1,
            initial=environment.mu0.detach().cpu().numpy().ravel(),
            n_actions=environment.n_actions,
        )

    def _call(self, function: Callable[[int, Any], Any], t: int, crowd: object) -> Floats:
        import torch  # present wherever an MFGLib environment is; needed nowhere else here

        # MFGLib makes its tensors in torch's default type, which must match the environment's.
        previous = torch.get_default_dtype()
        torch.set_default_dtype(self._environment.mu0.dtype)
        try:
            return function(t, crowd).detach().cpu().numpy()
        finally:
            torch.set_default_dtype(previous)

    def _tensor(self, crowd: Floats) -> Any:
        environment = self._environment
        return environment.mu0.new_tensor(crowd[0].copy()).reshape(*environment.S, *environment.A)

    def reward(self, t: int, crowd: Floats, population: int) -> Floats:
        table = self._call(self._environment.reward, t, self._tensor(crowd))
        shape = (*self._environment.S, *self._environment.A)
        return np.broadcast_to(table, shape).reshape(self.n_states, self.n_actions)

    def transition(self, t: int, crowd: Floats, population: int) -> Floats:
        if t == self.horizon - 1:
            has_same_start = self._environment.mu0.equal(self._original_mu0)
            if self._original_horizon != self._environment.T or not has_same_start:
                raise InputError("the environment's T or mu0 has changed: call from_mfglib again")
            # MFGLib's episode ends with its last reward, so it defines no move from there.
            return np.eye(self.n_states).repeat(self.n_actions, axis=0)
        probabilities = partial(self._call, self._environment.prob, t)
        table = without_crowd(probabilities)
        if table is None:
            table = probabilities(self._tensor(crowd))
        return table.reshape(self.n_states, -1).T


def from_mfglib(environment: Any) -> Game:
    """Wrap an MFGLib environment as a game.

    The game computes in the environment's own precision. For float64, build the environment after
    calling `torch.set_default_dtype(torch.float64)`.

    Args:
        environment: An `mfglib.env.Environment`.

    Returns:
        A `Game` whose horizon is the environment's `T + 1`.
    """
    if not all(hasattr(environment, name) for name in ("T", "S", "A", "mu0", "reward", "prob")):
        raise InputError(f"expected an mfglib Environment, not {type(environment).__name__}")
    return MFGLibGame(environment)
