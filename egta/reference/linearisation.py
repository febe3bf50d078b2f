"""The residuals and the Newton equations of the equilibrium conditions, at one iterate.

A logit equilibrium and the social optimum are equilibria of a game with other rewards. The first
adds the entropy bonus -temperature * log(policy). The second subtracts Pigouvian tolls, -J'd, where
J is the Jacobian of the Q-values: what one more player at an entry costs all the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from egta.reference.derivatives import StepDerivatives
from egta.reference.flow_system import FlowSystem, local_times
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.chains import factorise

_REFINEMENTS = 2


class Goal(NamedTuple):
    """What to solve for. By default it is a Nash equilibrium."""

    temperature: float = 0.0
    is_planner: bool = False


class Linearisation:
    """The conditions at the occupancy d and the values V.

    Attributes:
        advantages: Q - V for each entry, with any entropy bonus or toll.
        flow_residual: how far d is from satisfying the flow constraints.
        tolls: (N, T, X, A), which are zero unless the goal is the social optimum.
    """

    def __init__(self, system: FlowSystem, goal: Goal, d: Floats, values: Floats) -> None:
        self._system = system
        self._goal = goal
        rules = system.rules
        self._occupancy = occupancy = system.full(d)
        self._index = np.arange(occupancy.size).reshape(occupancy.shape)
        arrivals = system.arrivals(occupancy)
        balance = system.planner if goal.is_planner else system.player
        next_values = (balance.shift.T @ values).reshape(system.reached.shape)
        if rules.has_final_reward:
            last = (arrivals @ d).reshape(next_values.shape)[:, -1]
            next_values[:, -1] = rules.discount * rules.final_rewards(last)

        # The Jacobian is block diagonal. Each item is the flat indices (B, n) of some blocks of one
        # size, and those blocks (B, n, n).
        self._blocks: list[tuple[Ints, Floats]] = []
        self.tolls = np.zeros(occupancy.shape)
        if local := local_times(rules):
            self._add_local_blocks(local)
        feedback = self._add_dense_blocks(local, next_values)

        states = np.pad(occupancy.sum(axis=-1), ((0, 0), (0, 1), (0, 0)))
        rewards = (rules.rewards(MeanField(states, occupancy)) - self.tolls).ravel()[system.kept]
        if goal.temperature:
            rewards -= goal.temperature * np.log(d / system.state_mass(d))
        self.advantages = rewards + arrivals.T @ next_values.ravel() - balance.outflow.T @ values
        self.flow_residual = system.supply - system.flow.matrix(arrivals) @ d
        self._by_occupancy = system.flow.matrix(arrivals + feedback)
        self._by_values = balance.matrix(arrivals + feedback if goal.is_planner else arrivals).T
        if (
            balance is not system.player
        ):  # the planner is more patient, and the tolls make up for it
            self.tolls -= (1 - rules.discount) * system.full(arrivals.T @ next_values.ravel())

    def _add_local_blocks(self, times: int) -> None:
        """A separable reward has a block for each time and state, in closed form."""
        parts = self._system.rules.parts
        assert parts is not None
        populations, _, _, n_actions = self._occupancy.shape
        masses = self._occupancy[:, :times].sum(axis=-1)
        slopes = parts.crowding_slopes(masses)
        interaction = (
            np.zeros((populations,) * 2) if parts.interaction is None else parts.interaction
        )
        if self._goal.is_planner:
            externality = slopes * masses + np.tensordot(interaction.T, masses, 1)
            self.tolls[:, :times] = -externality[..., None]
            interaction = interaction + interaction.T
        blocks = slopes.reshape(populations, -1).T[:, :, None] * np.eye(populations) + interaction
        entries = self._index[:, :times].transpose(1, 2, 0, 3).reshape(len(blocks), -1)
        self._blocks.append((entries, blocks.repeat(n_actions, axis=1).repeat(n_actions, axis=2)))

    def _add_dense_blocks(self, first: int, next_values: Floats) -> sparse.csr_array:
        """Add a block for each time from `first` on.

        Returns how the arrivals change with the occupancy through the transition probabilities.
        """
        system = self._system
        is_planner = self._goal.is_planner
        feedback = sparse.lil_array((next_values.size, self._occupancy.size))
        states = np.arange(next_values.size).reshape(next_values.shape)
        blocks = []
        for t in range(first, system.rules.horizon):
            crowd = self._occupancy[:, t]
            derivatives = StepDerivatives(system.rules, t, crowd, next_values[:, t], is_planner)
            jacobian = derivatives.of_q_values()
            if is_planner:
                self.tolls[:, t] = -(crowd.ravel() @ jacobian).reshape(crowd.shape)
                jacobian = jacobian + jacobian.T + derivatives.curvature()
            blocks.append(jacobian)
            if system.rules.fixed_kernels is None:
                places = np.ix_(states[:, t].ravel(), self._index[:, t].ravel())
                feedback[places] = derivatives.of_arrivals()
        if blocks:
            entries = self._index[:, first:].swapaxes(0, 1).reshape(len(blocks), -1)
            self._blocks.append((entries, np.stack(blocks)))
        return sparse.csr_array(feedback)[:, system.kept]

    def _block_matrix(self, entries: Ints, blocks: np.ndarray) -> sparse.csr_array:
        """The matrix on vectors that has these `blocks` at the rows and columns `entries`."""
        kept = self._system.kept
        rows = entries.repeat(entries.shape[1])
        columns = np.tile(entries, entries.shape[1]).ravel()
        matrix = sparse.csr_array((blocks.ravel(), (rows, columns)), (kept.size,) * 2)
        return matrix[kept][:, kept]

    def _entropy_slopes(self, entries: Ints) -> Floats:
        """The blocks of the Jacobian of log(policy) that lie at these `entries`."""
        states = entries // self._system.rules.n_actions
        d = self._occupancy.ravel()[entries].clip(1e-300)
        masses = self._occupancy.sum(axis=-1).ravel()[states].clip(1e-300)
        share_state = states[:, :, None] == states[:, None, :]
        return np.eye(entries.shape[1]) / d[:, :, None] - share_state / masses[:, :, None]

    def policy_values(self, policy: Floats) -> Floats:
        """Policy evaluation: what V must gain for the mean advantage in each state to be zero."""
        means = self._system.by_state.multiply(policy).tocsr()
        return spsolve((means @ self._by_values).tocsc(), means @ self.advantages)

    def factorise(
        self, barrier: Floats
    ) -> tuple[Callable[[Floats, Floats], tuple[Floats, Floats]], sparse.csr_array]:
        """Return a solver of H x + B y = f, E x = g, and the matrix H.

        H is diag(barrier) less the advantages' Jacobian in d, and B is minus their Jacobian in V.
        E is the Jacobian of the flow constraints. The solver inverts H block by block, and takes
        the sparse LU factors of the Schur complement E H^-1 B. Each solution is then improved by
        iterative refinement.
        """
        system = self._system
        hessian = inverse = sparse.csr_array((len(barrier), len(barrier)))
        for entries, jacobians in self._blocks:
            kept = system.kept[entries]
            blocks = -jacobians
            if self._goal.temperature:
                blocks += self._goal.temperature * self._entropy_slopes(entries)
            blocks *= kept[:, :, None] * kept[:, None, :]
            diagonal = np.einsum("bii->bi", blocks)  # a writable view
            diagonal *= 1 + 1e-14  # keeps a block invertible when the barrier is lost to rounding
            diagonal += np.where(kept, system.full(barrier).ravel()[entries], 1)
            hessian = hessian + self._block_matrix(entries, blocks)
            inverse = inverse + self._block_matrix(entries, np.linalg.inv(blocks))
        solve_schur = factorise(self._by_occupancy @ inverse @ self._by_values)

        def solve(f: Floats, g: Floats) -> tuple[Floats, Floats]:
            x = np.zeros_like(f)
            y = np.zeros_like(g)
            for _ in range(1 + _REFINEMENTS):
                residual = f - hessian @ x - self._by_values @ y
                dy = solve_schur(self._by_occupancy @ (x + inverse @ residual) - g)
                x += inverse @ (residual - self._by_values @ dy)
                y += dy
            return x, y

        return solve, hessian
