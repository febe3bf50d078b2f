"""The Bellman flow constraints on a game's occupancy measure, as sparse matrices.

With occupancy d, values V and transitions P, the constraints and the advantages are

    outflow d - shift P'd = supply        and        r + P shift_v' V - outflow_v' V.

With a horizon, `shift` moves arrivals on by one time, and the values' matrices are the same but for
the discount. A stationary game has one time, and its arrivals stay in it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfg_envs import MeanField
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import induce
from mfg_envs.tabular.stationary import EMPTY, CheckedStationaryGame
from mfg_envs.validation import Floats, InputError

# The limit on the sparse factors' estimated number of entries, their fill-in.
MAX_FILL = 300_000_000
MAX_DENSE_BLOCK = 3000
MAX_PLANNER_BLOCK = 600  # the social optimum needs second differences


class Balance(NamedTuple):
    """The matrices of `outflow d - shift P'd`, with a row for each reachable state."""

    outflow: sparse.csr_array
    shift: sparse.csr_array

    def matrix(self, arrivals: sparse.csr_array) -> sparse.csr_array:
        """The whole operator, given the matrix P' that maps an occupancy to its `arrivals`."""
        return self.outflow - self.shift @ arrivals


class FlowSystem:
    """A vector has an entry for each allowed action of each reachable state, as (N, T, X, A).

    Attributes:
        reached: (N, T, X), the states that have players under the uniform policy.
        kept: the flat mask of a vector's entries.
        by_state: the matrix that sums a vector over each reachable state's actions.
        flow, supply: the flow constraints.
        player, planner: the matrices of their values.
        empty_mass: a state with no more mass counts as empty.
    """

    def __init__(self, game: CheckedGame) -> None:
        self.game = game
        policy = game.uniform_policy()
        uniform = induce(game, policy)
        self.reached = uniform.states[:, : game.horizon] > 1e-100
        self.kept = (self.reached[..., None] & (policy > 0)).ravel()
        sums = sparse.kron(sparse.eye_array(self.reached.size), np.ones((1, game.n_actions)))
        self.by_state = sparse.csr_array(sums)[self.reached.ravel()][:, self.kept]
        self.empty_mass = 0.0
        self._fixed_arrivals: sparse.csr_array | None = None
        if isinstance(game, CheckedStationaryGame):
            self._set_stationary_balances(uniform)
        else:
            self._set_balances()

    def full(self, vector: Floats) -> Floats:
        """(N, T, X, A), with zero at unreachable states and forbidden actions."""
        array = np.zeros(self.kept.size)
        array[self.kept] = vector
        return array.reshape(self.game.policy_shape)

    def state_mass(self, vector: Floats) -> Floats:
        """For each entry, the sum over its state's actions."""
        return self.by_state.T @ (self.by_state @ vector)

    def arrivals(self, occupancy: Floats) -> sparse.csr_array:
        """P' at this `occupancy`. It maps a vector to where its players are next, (N * T * X,)."""
        if self._fixed_arrivals is not None:
            return self._fixed_arrivals
        game = self.game
        kernels = [game.kernels_at(t, occupancy[:, t]) for t in range(game.horizon)]
        # A kernel's rows are ordered as (A, X), and a vector's entries as (X, A).
        order = np.arange(game.n_states * game.n_actions).reshape(game.n_actions, -1).T.ravel()
        blocks = [
            sparse.coo_array(kernel.matrix[order].T)
            for steps in zip(*kernels, strict=True)
            for kernel in steps
        ]
        arrivals = sparse.csr_array(sparse.block_diag(blocks, format="csr"))[:, self.kept]
        if game.fixed_kernels is not None:
            self._fixed_arrivals = arrivals
        return arrivals

    def _set_balances(self) -> None:
        """With a horizon, mass enters at the first time only, and arrives one time later."""
        game = self.game
        later = sparse.kron(sparse.eye_array(game.horizon, k=-1), sparse.eye_array(game.n_states))
        shift = sparse.kron(sparse.eye_array(game.n_populations), later, format="csr")
        self.flow = Balance(self.by_state, sparse.csr_array(shift)[self.reached.ravel()])
        supply = np.pad(game.initial[:, None], ((0, 0), (0, game.horizon - 1), (0, 0)))
        self.supply = supply[self.reached]
        self.player = self.planner = Balance(self.by_state, game.discount * self.flow.shift)

    def _set_stationary_balances(self, uniform: MeanField) -> None:
        """One balance equation of each closed class is redundant, so the class's mass replaces it.

        Welfare is proportional to the mean reward of a step. So the planner does not discount, and
        its values are the multipliers of these very constraints.
        """
        from scipy.sparse.csgraph import connected_components

        self.empty_mass = 2 * EMPTY  # transient states are left behind before they are solved
        shift = sparse.eye_array(self.reached.size, format="csr")[self.reached.ravel()]
        chain = shift @ self.arrivals(uniform.occupancy) @ self.by_state.T
        count, classes = connected_components(chain > 0, directed=False)
        masses = uniform.states[self.reached]
        heaviest = np.array([np.argmax(masses * (classes == k)) for k in range(count)])
        states = np.arange(len(masses))
        totals = sparse.csr_array((np.ones(len(masses)), (heaviest[classes], states)), chain.shape)
        others = sparse.diags_array(np.isin(states, heaviest, invert=True).astype(float))
        self.flow = self.planner = Balance((others + totals) @ self.by_state, others @ shift)
        self.supply = totals @ masses
        self.player = Balance(self.by_state, self.game.discount * shift)


def local_times(game: CheckedGame) -> int:
    """The number of times, from the first, at which Q-values depend only on their state's mass."""
    if game.parts is None or not game.parts.is_local or game.fixed_kernels is None:
        return 0
    return game.horizon - 1 if game.final_reward_reads_crowd else game.horizon


def require_solvable(game: CheckedGame, is_planner: bool = False) -> None:
    """Refuse a game whose derivatives or factors would be too large."""
    name = "social_optimum" if is_planner else "reference_equilibrium"
    most = MAX_PLANNER_BLOCK if is_planner else MAX_DENSE_BLOCK
    populations, horizon, n_states, n_actions = game.policy_shape
    local = local_times(game)
    block = populations * n_states * n_actions
    if local < horizon and block > most:
        raise InputError(
            f"{name} takes a custom game of up to {most:,} "
            f"populations x states x actions; this one has {block:,}"
        )
    # The fill-in is about the number of unknowns times the size of a cut through time and space.
    cut = min(n_states, 4 * horizon * game.grid.height) if game.grid else n_states
    fill = populations**2 * local * n_states * (cut + n_actions**2)
    fill += 4 * (horizon - local) * block**2
    if fill > MAX_FILL:
        raise InputError(
            f"this game is too large for {name}: it would factorise about {fill:,} "
            f"numbers, and the limit is {MAX_FILL:,}"
        )
