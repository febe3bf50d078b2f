"""A game as linear flow constraints on its occupancy measure, and their Newton equations."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mfg_envs import MeanField
from mfg_envs.games.kinds import AnyGame, tabular_rules
from mfg_envs.inputs.checks import Floats, InputError, Ints
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.tabular.rules import Rules

# The factors' size is about the number of unknowns times the width of the time-space block.
MAX_FILL = 300_000_000
MAX_DENSE_BLOCK = 3000
_REFINEMENTS = 2


class FlowSystem:
    """Vectors hold the occupancy of reachable states' allowed actions, in the order (N, T, X, A).

    Attributes:
        flow, supply: E and b of the constraint E d = b, with a row for each reachable state.
        start: the uniform policy's occupancy, which satisfies it and is positive.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules, fixed_kernels = rules, require_solvable(rules)
        populations, horizon, n_states, n_actions = rules.policy_shape
        policy = rules.uniform_policy()
        uniform = induce(rules, policy)
        reached = uniform.states[:, :-1] > 1e-100
        self._live = (reached[..., None] & (policy > 0)).ravel()
        self.start: Floats = uniform.occupancy.ravel()[self._live]
        supply = np.zeros(reached.shape)
        supply[:, 0] = rules.initial
        self.supply: Floats = supply[reached]

        by_state = np.arange(n_states * n_actions).reshape(n_actions, n_states).T.ravel()
        moves = [
            [sparse.csr_array(kernels[i].matrix)[by_state] for kernels in fixed_kernels]
            for i in range(populations)
        ]
        self._last_move = sparse.block_diag([own[-1] for own in moves], format="csr")
        arrivals = sparse.block_diag(
            [move.T * float(t < horizon - 1) for own in moves for t, move in enumerate(own)],
            format="csr",
        )
        departures = sparse.kron(sparse.eye_array(reached.size), np.ones((1, n_actions)))
        flow = departures - sparse.eye_array(reached.size, k=-n_states) @ arrivals
        self.flow: Any = sparse.csr_array(flow)[reached.ravel()][:, self._live]

        # Rewards couple the entries of one block: one cell at one time, or else one whole time.
        index, self._local = (
            np.arange(self._live.size).reshape(rules.policy_shape),
            _local_times(rules),
        )
        block = populations * n_actions
        self._cells = index[:, : self._local].transpose(1, 2, 0, 3).reshape(-1, block)
        self._times = index[:, self._local :].transpose(1, 0, 2, 3).reshape(-1, block * n_states)

    def full(self, vector: Floats) -> Floats:
        """(N, T, X, A), with zero at unreachable states and forbidden actions."""
        array = np.zeros(self._live.size)
        array[self._live] = vector
        return array.reshape(self._rules.policy_shape)

    def state_mass(self, vector: Floats) -> Floats:
        """For each entry, the sum over its state's actions."""
        return self.full(vector).sum(axis=-1).repeat(self._rules.n_actions)[self._live]

    def _final_states(self, last: Floats) -> Floats:
        """(N, X), from the occupancy (N, X, A) of the last step."""
        return (self._last_move.T @ last.ravel()).reshape(len(last), -1)

    def rewards(self, vector: Floats) -> Floats:
        """r(d), discounted. The last step is paid the final reward that it expects."""
        rules, occupancy = self._rules, self.full(vector)
        states = np.pad(occupancy.sum(axis=-1), ((0, 0), (0, 1), (0, 0)))
        rewards = rules.rewards(MeanField(states, occupancy)) * rules.discounts[:-1, None, None]
        if rules.has_final_reward:
            final = rules.final_rewards(self._final_states(occupancy[:, -1]))
            expected = (self._last_move @ final.ravel()).reshape(rewards[:, -1].shape)
            rewards[:, -1] += rules.discounts[-1] * expected
        return rewards.ravel()[self._live]

    def _reward_slopes(self, occupancy: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Blocks of entries (block, entry), each with its dr/dd (block, entry, entry)."""
        rules, local = self._rules, self._local
        if local and rules.parts:
            masses = occupancy[:, :local].sum(axis=-1)
            own = rules.parts.crowding_slopes(masses).reshape(rules.n_populations, -1).T
            slopes = own[:, :, None] * np.eye(rules.n_populations)
            if rules.parts.interaction is not None:
                slopes += rules.parts.interaction
            slopes *= rules.discounts[:local].repeat(rules.n_states)[:, None, None]
            yield (
                self._cells,
                slopes.repeat(rules.n_actions, axis=1).repeat(rules.n_actions, axis=2),
            )
        if local < rules.horizon:
            times = range(local, rules.horizon)
            slopes = np.stack(
                [rules.discounts[t] * _dense_slopes(rules, t, occupancy[:, t]) for t in times]
            )
            if rules.final_reward_reads_crowd:
                final = self._final_states(occupancy[:, -1])
                by_state = _differences(rules.final_rewards, final, final.ravel(), rules.rounding)
                slopes[-1] += rules.discounts[-1] * (self._last_move @ by_state @ self._last_move.T)
            yield self._times, slopes

    def _sparse(self, entries: Ints, blocks: np.ndarray) -> Any:
        width, size = entries.shape[1], self._live.size
        places = entries.repeat(width), np.tile(entries, width).ravel()
        return sparse.csr_array((blocks.ravel(), places), (size, size))[self._live][:, self._live]

    def factorise(
        self, vector: Floats, barrier: Floats
    ) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """A solver of H x + E'y = f, E x = g, where H = diag(barrier) - dr/dd at `vector`."""
        hessians, inverses = [], []
        for entries, slopes in self._reward_slopes(self.full(vector)):
            live = self._live[entries]
            blocks = -slopes * live[:, :, None] * live[:, None, :]
            diagonal = np.einsum("bii->bi", blocks)
            diagonal *= 1 + 1e-14  # keeps a block invertible when the barrier is lost to rounding
            diagonal += np.where(live, self.full(barrier).ravel()[entries], 1)
            hessians.append(self._sparse(entries, blocks))
            inverses.append(self._sparse(entries, np.linalg.inv(blocks)))
        hessian, inverse = reduce(add, hessians), reduce(add, inverses)
        flow = self.flow
        factors = splu(
            sparse.csc_array(flow @ inverse @ flow.T),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

        def solve(f: Floats, g: Floats) -> tuple[Floats, Floats]:
            x, y = np.zeros_like(f), np.zeros_like(g)
            for _ in range(1 + _REFINEMENTS):
                rest = f - hessian @ x - flow.T @ y
                dy = factors.solve(flow @ (x + inverse @ rest) - g)
                x, y = x + inverse @ (rest - flow.T @ dy), y + dy
            return x, y

        return solve


def _differences(
    function: Callable[[Floats], Floats], point: Floats, scales: Floats, rounding: float
) -> Floats:
    """(size, size): the derivative of `function`, each entry moved by a share of its scale."""
    here, columns = function(point), []
    for entry, scale in enumerate(scales):
        moved, step = point.copy(), max(1e-7, rounding**0.5) * (scale or 1)
        moved.flat[entry] += step
        columns.append(((function(moved) - here) / step).ravel())
    return np.stack(columns, axis=1)


def _dense_slopes(rules: Rules, t: int, crowd: Floats) -> Floats:
    """dr/dd at one time, from the game's derivative or else from finite differences."""
    columns = []
    for entry in range(crowd.size):
        direction = np.zeros(crowd.shape)
        direction.flat[entry] = 1
        if (column := rules.reward_derivatives_at(t, crowd, direction)) is None:
            mass = crowd.sum(axis=-1).repeat(rules.n_actions)
            return _differences(partial(rules.rewards_at, t), crowd, mass, rules.rounding)
        columns.append(column.ravel())
    return np.stack(columns, axis=1)


def _local_times(rules: Rules) -> int:
    """For how many times, from the first, a reward depends on the crowd in its own state alone."""
    if rules.parts is None or not rules.parts.is_local:
        return 0
    return rules.horizon - rules.final_reward_reads_crowd


def reference_rules(game: AnyGame) -> Rules:
    """Refuse a particle game."""
    return tabular_rules(game, "reference_equilibrium", "use solve, which estimates its regret")


def require_solvable(rules: Rules) -> list[list[Kernel]]:
    """Refuse a game that the method cannot take, and else return its kernels."""
    if rules.fixed_kernels is None:
        raise InputError("reference_equilibrium needs transitions that ignore the crowd")
    populations, horizon, n_states, n_actions = rules.policy_shape
    local, block = _local_times(rules), populations * n_states * n_actions
    if local < horizon and block > MAX_DENSE_BLOCK:
        raise InputError(
            f"reference_equilibrium takes a custom game of up to {MAX_DENSE_BLOCK:,} "
            f"populations x states x actions; this one has {block:,}"
        )
    section = min(n_states, 4 * horizon * rules.grid.height) if rules.grid else n_states
    fill = populations**2 * local * n_states * (section + n_actions**2)
    fill += 4 * (horizon - local) * block**2
    if fill > MAX_FILL:
        raise InputError(
            f"this game is too large for reference_equilibrium: it would factorise about {fill:,} "
            f"numbers, and the limit is {MAX_FILL:,}"
        )
    return rules.fixed_kernels
