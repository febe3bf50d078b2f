"""A game as linear flow constraints on its occupancy measure, and their Newton equations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mfg_envs import Game, MeanField
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.grid_game import GridGame

# The factors' size is about the number of unknowns times the width of the time-space block.
MAX_FILL = 300_000_000
MAX_DENSE_BLOCK = 3000
_REFINEMENTS = 2


class FlowSystem:
    """Vectors hold the occupancy of reachable states only, in the order (N, T, X, A).

    Attributes:
        flow, supply: E and b of the constraint E d = b, with a row for each reachable state.
        start: the uniform policy's occupancy, which satisfies it and is positive.
    """

    def __init__(self, game: Game) -> None:
        if game._mfg.fixed_kernels is None:
            raise InputError("reference_equilibrium needs transitions that ignore the crowd")
        _require_small(game)
        self._game = game
        populations, horizon, n_states, n_actions = game.policy_shape
        uniform = induce(game, game.uniform_policy())
        reached = uniform.states[:, :-1] > 1e-100
        self._live = np.repeat(reached.ravel(), n_actions)
        self.start: Floats = uniform.occupancy.ravel()[self._live]
        supply = np.zeros(reached.shape)
        supply[:, 0] = game.initial
        self.supply: Floats = supply[reached]

        by_state = np.arange(n_states * n_actions).reshape(n_actions, n_states).T.ravel()
        arrivals = sparse.block_diag(
            [
                sparse.csr_array(kernels[i].matrix)[by_state].T * float(t < horizon - 1)
                for i in range(populations)
                for t, kernels in enumerate(game._mfg.fixed_kernels)
            ],
            format="csr",
        )
        departures = sparse.kron(sparse.eye_array(reached.size), np.ones((1, n_actions)))
        flow = departures - sparse.eye_array(reached.size, k=-n_states) @ arrivals
        self.flow: Any = sparse.csr_array(flow)[reached.ravel()][:, self._live]

        # Rewards couple the entries of one block: one cell at one time, or else one whole time.
        index = np.arange(self._live.size).reshape(game.policy_shape)
        if isinstance(game, GridGame):
            self._blocks = index.transpose(1, 2, 0, 3).reshape(horizon * n_states, -1)
        else:
            self._blocks = index.transpose(1, 0, 2, 3).reshape(horizon, -1)

    def full(self, vector: Floats) -> Floats:
        """(N, T, X, A), with zero at unreachable states."""
        array = np.zeros(self._live.size)
        array[self._live] = vector
        return array.reshape(self._game.policy_shape)

    def state_mass(self, vector: Floats) -> Floats:
        """For each entry, the sum over its state's actions."""
        actions = self._game.n_actions
        return np.repeat(vector.reshape(-1, actions).sum(axis=1), actions)

    def rewards(self, vector: Floats) -> Floats:
        """r(d)."""
        occupancy = self.full(vector)
        states = np.pad(occupancy.sum(axis=-1), ((0, 0), (0, 1), (0, 0)))
        return self._game._mfg.rewards(MeanField(states, occupancy)).ravel()[self._live]

    def _reward_slopes(self, occupancy: Floats) -> Floats:
        """dr/dd, as (block, entry, entry)."""
        game = self._game
        if not isinstance(game, GridGame):
            return np.stack([_dense_slopes(game, t, occupancy[:, t]) for t in range(game.horizon)])
        own = game._crowding_slopes(occupancy.sum(axis=-1)).reshape(game.n_populations, -1).T
        slopes = own[:, :, None] * np.eye(game.n_populations)
        if game._interaction is not None:
            slopes += game._interaction
        return slopes.repeat(game.n_actions, axis=1).repeat(game.n_actions, axis=2)

    def _sparse(self, blocks: np.ndarray) -> Any:
        width = self._blocks.shape[1]
        rows, columns = self._blocks.repeat(width), np.tile(self._blocks, width).ravel()
        return sparse.csr_array((blocks.ravel(), (rows, columns)))[self._live][:, self._live]

    def factorise(
        self, vector: Floats, barrier: Floats
    ) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """A solver of H x + E'y = f, E x = g, where H = diag(barrier) - dr/dd at `vector`."""
        live = self._live[self._blocks]
        blocks = -self._reward_slopes(self.full(vector)) * live[:, :, None] * live[:, None, :]
        diagonal = np.einsum("bii->bi", blocks)
        diagonal *= 1 + 1e-14  # keeps a block invertible when the barrier is lost to rounding
        diagonal += np.where(live, self.full(barrier).ravel()[self._blocks], 1)
        hessian, inverse = self._sparse(blocks), self._sparse(np.linalg.inv(blocks))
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


def _dense_slopes(game: Game, t: int, crowd: Floats) -> Floats:
    """dr/dd at one time, from the game's derivative or else from finite differences."""
    rewards, mass = game._mfg.rewards_at(t, crowd), crowd.sum(axis=-1).repeat(game.n_actions)
    columns = []
    for entry in range(crowd.size):
        direction = np.zeros(crowd.shape)
        direction.flat[entry] = 1
        column = game._mfg.reward_derivatives_at(t, crowd, direction)
        if column is None:
            step = 1e-7 * (mass[entry] or 1)
            column = (game._mfg.rewards_at(t, crowd + step * direction) - rewards) / step
        columns.append(column.ravel())
    return np.stack(columns, axis=1)


def _require_small(game: Game) -> None:
    populations, horizon, n_states, n_actions = game.policy_shape
    if isinstance(game, GridGame):
        section = min(n_states, 4 * horizon * game._grid.height)
        fill = populations**2 * horizon * n_states * (section + n_actions**2)
    else:
        block = populations * n_states * n_actions
        if block > MAX_DENSE_BLOCK:
            raise InputError(
                f"reference_equilibrium takes a custom game of up to {MAX_DENSE_BLOCK:,} "
                f"populations x states x actions; this one has {block:,}"
            )
        fill = 4 * horizon * block**2
    if fill > MAX_FILL:
        raise InputError(
            f"this game is too large for reference_equilibrium: it would factorise about {fill:,} "
            f"numbers, and the limit is {MAX_FILL:,}"
        )
