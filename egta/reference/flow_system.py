"""A game as linear flow constraints on its occupancy measure, and their Newton equations."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse

from mfg_envs import MeanField
from mfg_envs.games.kinds import AnyGame, finite_rules
from mfg_envs.inputs.checks import Floats, InputError, Ints
from mfg_envs.tabular.chains import factorise
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.rules import CheckedGame

# The limit on the sparse factors' estimated number of entries, their fill-in.
MAX_FILL = 300_000_000
MAX_DENSE_BLOCK = 3000
_REFINEMENTS = 2


class FlowSystem:
    """The Bellman flow constraints E d = b on the occupancy measure d, and the rewards r(d).

    A vector has an entry for each allowed action of each reachable state, ordered as (N, T, X, A).

    Attributes:
        flow, supply: E and b, with a row for each reachable state.
        start: the uniform policy's occupancy, which satisfies the constraints and is positive.
    """

    def __init__(self, rules: CheckedGame) -> None:
        require_solvable(rules)
        assert rules.fixed_kernels is not None
        self._rules = rules
        populations, horizon, n_states, n_actions = rules.policy_shape
        policy = rules.uniform_policy()
        uniform = induce(rules, policy)
        reached = uniform.states[:, :-1] > 1e-100
        self._kept = (reached[..., None] & (policy > 0)).ravel()
        self.start: Floats = uniform.occupancy.ravel()[self._kept]
        # Mass enters at the first time only.
        self.supply = np.pad(rules.initial[:, None], ((0, 0), (0, horizon - 1), (0, 0)))[reached]

        # A kernel's rows are ordered as (A, X), and a vector's entries as (X, A).
        by_state = np.arange(n_states * n_actions).reshape(n_actions, n_states).T.ravel()
        transitions = [
            [sparse.csr_array(kernels[i].matrix)[by_state] for kernels in rules.fixed_kernels]
            for i in range(populations)
        ]
        self._last_transition = sparse.block_diag(
            [steps[-1] for steps in transitions], format="csr"
        )
        inflow = sparse.block_diag(
            [p.T * float(t < horizon - 1) for steps in transitions for t, p in enumerate(steps)],
            format="csr",
        )
        outflow = sparse.kron(sparse.eye_array(reached.size), np.ones((1, n_actions)))
        flow = outflow - sparse.eye_array(reached.size, k=-n_states) @ inflow
        self.flow = sparse.csr_array(flow)[reached.ravel()][:, self._kept]

    def full(self, vector: Floats) -> Floats:
        """(N, T, X, A), with zero at unreachable states and forbidden actions."""
        array = np.zeros(self._kept.size)
        array[self._kept] = vector
        return array.reshape(self._rules.policy_shape)

    def state_mass(self, vector: Floats) -> Floats:
        """For each entry, the sum over its state's actions."""
        return self.full(vector).sum(axis=-1).repeat(self._rules.n_actions)[self._kept]

    def _final_states(self, occupancy: Floats) -> Floats:
        """The state distributions (N, X) after the last step of `occupancy`, (N, T, X, A)."""
        return (self._last_transition.T @ occupancy[:, -1].ravel()).reshape(len(occupancy), -1)

    def rewards(self, vector: Floats) -> Floats:
        """r(d), discounted. The last step's reward includes the expected final reward."""
        rules = self._rules
        occupancy = self.full(vector)
        states = np.pad(occupancy.sum(axis=-1), ((0, 0), (0, 1), (0, 0)))
        rewards = rules.rewards(MeanField(states, occupancy)) * rules.discounts[:-1, None, None]
        if rules.has_final_reward:
            final = rules.final_rewards(self._final_states(occupancy))
            expected = (self._last_transition @ final.ravel()).reshape(rewards[:, -1].shape)
            rewards[:, -1] += rules.discounts[-1] * expected
        return rewards.ravel()[self._kept]

    def _jacobian_blocks(self, occupancy: Floats) -> Iterator[tuple[Ints, Floats]]:
        """The rewards' Jacobian dr/dd is block diagonal, and this yields its blocks by size.

        Each batch is the blocks' flat indices, (B, n), and the blocks themselves, (B, n, n).
        """
        rules = self._rules
        populations, horizon, n_states, n_actions = rules.policy_shape
        local = _local_times(rules)
        index = np.arange(occupancy.size).reshape(occupancy.shape)
        if local and rules.parts:  # a block for each time and state
            masses = occupancy[:, :local].sum(axis=-1)
            crowding = rules.parts.crowding_slopes(masses).reshape(populations, -1).T
            blocks = crowding[:, :, None] * np.eye(populations)
            if rules.parts.interaction is not None:
                blocks += rules.parts.interaction
            blocks *= rules.discounts[:local].repeat(n_states)[:, None, None]
            entries = index[:, :local].transpose(1, 2, 0, 3).reshape(len(blocks), -1)
            yield entries, blocks.repeat(n_actions, axis=1).repeat(n_actions, axis=2)
        if local < horizon:  # a block for each remaining time
            blocks = np.stack(
                [
                    rules.discounts[t] * _reward_jacobian(rules, t, occupancy[:, t])
                    for t in range(local, horizon)
                ]
            )
            if rules.final_reward_reads_crowd:
                final = self._final_states(occupancy)
                by_state = _finite_differences(rules.final_rewards, final, final, rules.rounding)
                by_action = self._last_transition @ by_state @ self._last_transition.T
                blocks[-1] += rules.discounts[-1] * by_action
            yield index[:, local:].transpose(1, 0, 2, 3).reshape(len(blocks), -1), blocks

    def _block_matrix(self, entries: Ints, blocks: np.ndarray) -> sparse.csr_array:
        """The matrix on vectors that has these `blocks` at the rows and columns `entries`."""
        rows = entries.repeat(entries.shape[1])
        columns = np.tile(entries, entries.shape[1]).ravel()
        matrix = sparse.csr_array((blocks.ravel(), (rows, columns)), (self._kept.size,) * 2)
        return matrix[self._kept][:, self._kept]

    def factorise(
        self, vector: Floats, barrier: Floats
    ) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """A solver of H x + E'y = f, E x = g, where H = diag(barrier) - dr/dd at `vector`.

        It inverts H block by block, and takes the sparse LU factors of the Schur complement
        E H^-1 E'. Each solution is then improved by iterative refinement.
        """
        hessian = inverse = 0
        for entries, jacobians in self._jacobian_blocks(self.full(vector)):
            kept = self._kept[entries]
            blocks = -jacobians * kept[:, :, None] * kept[:, None, :]
            diagonal = np.einsum("bii->bi", blocks)  # a writable view
            diagonal *= 1 + 1e-14  # keeps a block invertible when the barrier is lost to rounding
            diagonal += np.where(kept, self.full(barrier).ravel()[entries], 1)
            hessian += self._block_matrix(entries, blocks)
            inverse += self._block_matrix(entries, np.linalg.inv(blocks))
        solve_schur = factorise(self.flow @ inverse @ self.flow.T)

        def solve(f: Floats, g: Floats) -> tuple[Floats, Floats]:
            x = np.zeros_like(f)
            y = np.zeros_like(g)
            for _ in range(1 + _REFINEMENTS):
                residual = f - hessian @ x - self.flow.T @ y
                dy = solve_schur(self.flow @ (x + inverse @ residual) - g)
                x += inverse @ (residual - self.flow.T @ dy)
                y += dy
            return x, y

        return solve


def _finite_differences(
    function: Callable[[Floats], Floats], point: Floats, scales: Floats, rounding: float
) -> Floats:
    """The Jacobian of `function`, (size, size). Each entry is moved by a share of its scale."""
    value = function(point)
    steps = max(1e-7, rounding**0.5) * np.where(scales == 0, 1, scales).ravel()
    moves = np.diag(steps).reshape(-1, *point.shape)
    return np.stack([(function(point + move) - value).ravel() for move in moves], axis=1) / steps


def _reward_jacobian(rules: CheckedGame, t: int, occupancy: Floats) -> Floats:
    """dr/dd at one time, from the game's own derivative or else from finite differences."""
    columns = []
    for direction in np.eye(occupancy.size).reshape(-1, *occupancy.shape):
        column = rules.reward_derivatives_at(t, occupancy, direction)
        if column is None:
            mass = occupancy.sum(axis=-1).repeat(rules.n_actions)
            rewards = partial(rules.rewards_at, t)
            return _finite_differences(rewards, occupancy, mass, rules.rounding)
        columns.append(column.ravel())
    return np.stack(columns, axis=1)


def _local_times(rules: CheckedGame) -> int:
    """The number of times, from the first, at which a reward depends only on its state's mass."""
    if rules.parts is None or not rules.parts.is_local:
        return 0
    return rules.horizon - 1 if rules.final_reward_reads_crowd else rules.horizon


def reference_rules(game: AnyGame) -> CheckedGame:
    """The rules of a tabular game. A particle game is refused."""
    return finite_rules(game, "reference_equilibrium", "use solve, which estimates its regret")


def require_solvable(rules: CheckedGame) -> None:
    """Refuse a game that the method cannot solve, or whose factors would be too large."""
    if rules.fixed_kernels is None:
        raise InputError("reference_equilibrium needs transitions that ignore the crowd")
    populations, horizon, n_states, n_actions = rules.policy_shape
    local = _local_times(rules)
    block = populations * n_states * n_actions
    if local < horizon and block > MAX_DENSE_BLOCK:
        raise InputError(
            f"reference_equilibrium takes a custom game of up to {MAX_DENSE_BLOCK:,} "
            f"populations x states x actions; this one has {block:,}"
        )
    # The fill-in is about the number of unknowns times the size of a cut through time and space.
    cut = min(n_states, 4 * horizon * rules.grid.height) if rules.grid else n_states
    fill = populations**2 * local * n_states * (cut + n_actions**2)
    fill += 4 * (horizon - local) * block**2
    if fill > MAX_FILL:
        raise InputError(
            f"this game is too large for reference_equilibrium: it would factorise about {fill:,} "
            f"numbers, and the limit is {MAX_FILL:,}"
        )
