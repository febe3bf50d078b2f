"""How one time step's Q-values and flows change with the occupancy, by finite differences.

The occupancy at a time is `crowd`, (N, X, A), and n is its size. The Q-values are
q(crowd) = r(crowd) + P(crowd) V', for fixed discounted next values V'.
"""

from functools import cached_property

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.rules import CheckedGame

_LEAST_SCALE = 0.03  # of a precise step, which must move the game's sums by more than rounding


def _arrivals(matrices: list[Floats], crowd: Floats) -> Floats:
    """(N, X): where the `crowd` is after a step by each population's kernel matrix."""
    return np.array([table.T.ravel() @ p for p, table in zip(matrices, crowd, strict=True)])


class StepDerivatives:
    """The derivatives at one time.

    Args:
        next_values: V', (N, X).
        is_precise: whether first derivatives need about ten digits. They then take twice the calls.
    """

    def __init__(
        self, rules: CheckedGame, t: int, crowd: Floats, next_values: Floats, is_precise: bool
    ) -> None:
        self._rules = rules
        self._t = t
        self._crowd = crowd
        self._next_values = next_values
        self._is_precise = is_precise
        self._reads_final_crowd = t == rules.horizon - 1 and rules.final_reward_reads_crowd
        self._only_rewards_vary = rules.fixed_kernels is not None and not self._reads_final_crowd
        self._at_crowd = self._evaluate(crowd)
        # Most games read only the states' masses, and then a state needs just one difference.
        masses = crowd.sum(axis=-1, keepdims=True)
        reshuffled = (crowd > 0) * np.random.default_rng(0).uniform(0.1, 1, crowd.shape)
        reshuffled *= masses / reshuffled.sum(axis=-1, keepdims=True).clip(1e-300)
        change = np.abs(self._evaluate(reshuffled) - self._at_crowd).max()
        reads_actions = change > 1e-13 * np.abs(self._at_crowd).max()
        # A group is an entry, or the entries of a state. Each group with mass is one variable.
        groups = np.arange(crowd.size) // (1 if reads_actions else rules.n_actions)
        used = np.unique(groups[crowd.ravel() > 0])
        self._members = (groups == used[:, None]).astype(float)  # (variables, n)
        self._scales = self._members @ crowd.ravel()
        directions = self._members * crowd.ravel() / self._scales[:, None]
        self._directions = directions.reshape(-1, *crowd.shape)

    def _evaluate(self, crowd: Floats) -> Floats:
        """The Q-values, and then the arrivals of the unchanged crowd, as one vector.

        Any part that cannot vary is left out.
        """
        rules = self._rules
        q = rules.rewards_at(self._t, crowd)
        arrivals = np.zeros(crowd.shape[:2])
        if not self._only_rewards_vary:
            # Transitions need not be probabilities for a crowd whose mass is not 1.
            kernels = rules.kernels_at(self._t, crowd / crowd.sum(axis=(1, 2), keepdims=True))
            matrices = [kernel.matrix for kernel in kernels]
            values = self._next_values
            if self._reads_final_crowd:
                values = rules.discount * rules.final_rewards(_arrivals(matrices, crowd))
            for table, matrix, row in zip(q, matrices, values, strict=True):
                table += (matrix @ row).reshape(rules.n_actions, -1).T
            arrivals = _arrivals(matrices, self._crowd)
        return np.concatenate([q, arrivals], axis=None)

    def _change(self, move: Floats) -> Floats:
        return self._evaluate(self._crowd + move) - self._at_crowd

    def _slope(self, direction: Floats, scale: float) -> Floats:
        """A directional derivative. The differences are one-sided, so no mass turns negative."""
        rules = self._rules
        if self._only_rewards_vary:
            given = rules.reward_derivatives_at(self._t, self._crowd, direction)
            if given is not None:
                return np.append(given, np.zeros(self._next_values.size))
        if not self._is_precise:
            step = max(1e-7, rules.rounding**0.5) * scale
            return self._change(step * direction) / step
        step = rules.rounding ** (1 / 3) * max(scale, _LEAST_SCALE)
        return (4 * self._change(step * direction) - self._change(2 * step * direction)) / (
            2 * step
        )

    @cached_property
    def _slopes(self) -> Floats:
        return np.stack(list(map(self._slope, self._directions, self._scales)), axis=1)

    def of_q_values(self) -> Floats:
        """(n, n): the Jacobian of the Q-values."""
        return self._slopes[: self._crowd.size] @ self._members

    def of_arrivals(self) -> Floats:
        """(N * X, n): how the next states change through the transition probabilities alone."""
        return self._slopes[self._crowd.size :] @ self._members

    def curvature(self) -> Floats:
        """(n, n): the Hessians of the Q-values, summed with the crowd as weights."""
        size = self._crowd.size
        steps = 3e-4 * self._scales.clip(_LEAST_SCALE)
        moves = steps[:, None, None, None] * self._directions
        single = [self._change(move)[:size] for move in moves]
        is_moved = (np.array(single) != 0).astype(float)
        hessian = np.zeros((len(steps), len(steps)))
        for j, k in np.argwhere(np.triu(is_moved @ is_moved.T)):  # pairs that move the same Q-value
            second = self._change(moves[j] + moves[k])[:size] - single[j] - single[k]
            hessian[j, k] = hessian[k, j] = self._crowd.ravel() @ second / (steps[j] * steps[k])
        return self._members.T @ hessian @ self._members
