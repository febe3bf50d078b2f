"""The equilibrium conditions on a game's occupancy measure, and their Newton equations.

With occupancy d, values V and transitions P, the flow constraints and the advantages are

    outflow d - shift P'd = supply        and        r + P shift_v' V - outflow_v' V.

With a horizon, `shift` moves arrivals on by one time, and the values' matrices are the same but for
the discount. A stationary game has one time, and its arrivals stay in it.

A logit equilibrium and the social optimum are equilibria of a game with other rewards. The first
adds the entropy bonus -temperature * log(policy). The second subtracts Pigouvian tolls, -J'd, where
J is the Jacobian of the Q-values: what one more player at an entry costs all the others.

`FlowSystem` holds the matrices, and `Linearisation` the residuals and derivatives at one iterate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfg_envs import MeanField
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import induce
from mfg_envs.tabular.kernel import factorise
from mfg_envs.tabular.stationary import EMPTY, CheckedStationaryGame
from mfg_envs.validation import Floats, Ints

_REFINEMENTS = 2
_LEAST_SCALE = 0.03  # of a precise step, which must move the game's sums by more than rounding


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
        self.empty_mass = 2 * EMPTY  # transient states are left behind before they are solved
        shift = sparse.eye_array(self.reached.size, format="csr")[self.reached.ravel()]
        chain = shift @ self.arrivals(uniform.occupancy) @ self.by_state.T
        count, classes = sparse.csgraph.connected_components(chain > 0, directed=False)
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


class Goal(NamedTuple):
    """What to solve for. By default it is a Nash equilibrium."""

    temperature: float = 0.0
    is_planner: bool = False


class Linearisation:
    """The conditions at the occupancy d and the values V.

    Args:
        d: a vector of the `system`, with an entry for each allowed action of a reachable state.
        values: V, with an entry for each reachable state.

    Attributes:
        advantages: Q - V for each entry, with any entropy bonus or toll.
        flow_residual: how far d is from satisfying the flow constraints.
        tolls: (N, T, X, A), which are zero unless the goal is the social optimum.
    """

    def __init__(self, system: FlowSystem, goal: Goal, d: Floats, values: Floats) -> None:
        self._system = system
        self._goal = goal
        game = system.game
        self._occupancy = occupancy = system.full(d)
        self._index = np.arange(occupancy.size).reshape(occupancy.shape)
        arrivals = system.arrivals(occupancy)
        balance = system.planner if goal.is_planner else system.player
        next_values = (balance.shift.T @ values).reshape(system.reached.shape)
        if game.has_final_reward:
            last = (arrivals @ d).reshape(next_values.shape)[:, -1]
            next_values[:, -1] = game.discount * game.final_rewards(last)

        # The Jacobian is block diagonal. Each item is the flat indices (B, n) of some blocks of one
        # size, and those blocks (B, n, n).
        self._blocks: list[tuple[Ints, Floats]] = []
        self.tolls = np.zeros(occupancy.shape)
        if local := local_times(game):
            self._add_local_blocks(local)
        feedback = self._add_dense_blocks(local, next_values)

        states = np.pad(occupancy.sum(axis=-1), ((0, 0), (0, 1), (0, 0)))
        rewards = (game.rewards(MeanField(states, occupancy)) - self.tolls).ravel()[system.kept]
        if goal.temperature:
            rewards -= goal.temperature * np.log(d / system.state_mass(d))
        self.advantages = rewards + arrivals.T @ next_values.ravel() - balance.outflow.T @ values
        self.flow_residual = system.supply - system.flow.matrix(arrivals) @ d
        self._by_occupancy = system.flow.matrix(arrivals + feedback)
        self._by_values = balance.matrix(arrivals + feedback if goal.is_planner else arrivals).T
        if balance is not system.player:  # the tolls make up for the planner's greater patience
            self.tolls -= (1 - game.discount) * system.full(arrivals.T @ next_values.ravel())

    def _add_local_blocks(self, times: int) -> None:
        """A separable reward has a block for each time and state, in closed form."""
        parts = self._system.game.parts
        assert parts is not None
        populations, _, _, n_actions = self._occupancy.shape
        masses = self._occupancy[:, :times].sum(axis=-1)
        slopes = parts.crowding_slopes(masses)
        zeros = np.zeros((populations, populations))
        interaction = zeros if parts.interaction is None else parts.interaction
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
        for t in range(first, system.game.horizon):
            crowd = self._occupancy[:, t]
            derivatives = StepDerivatives(system.game, t, crowd, next_values[:, t], is_planner)
            jacobian = derivatives.of_q_values
            if is_planner:
                self.tolls[:, t] = -(crowd.ravel() @ jacobian).reshape(crowd.shape)
                jacobian = jacobian + jacobian.T + derivatives.curvature()
            blocks.append(jacobian)
            if system.game.fixed_kernels is None:
                places = np.ix_(states[:, t].ravel(), self._index[:, t].ravel())
                feedback[places] = derivatives.of_arrivals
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
        states = entries // self._system.game.n_actions
        d = self._occupancy.ravel()[entries].clip(1e-300)
        masses = self._occupancy.sum(axis=-1).ravel()[states].clip(1e-300)
        share_state = states[:, :, None] == states[:, None, :]
        return np.eye(entries.shape[1]) / d[:, :, None] - share_state / masses[:, :, None]

    def policy_values(self, policy: Floats) -> Floats:
        """Policy evaluation: what V must gain for the mean advantage in each state to be zero."""
        means = self._system.by_state.multiply(policy).tocsr()
        return sparse.linalg.spsolve((means @ self._by_values).tocsc(), means @ self.advantages)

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


def _arrivals(matrices: list[Floats], crowd: Floats) -> Floats:
    """(N, X): where the `crowd` is after a step by each population's kernel matrix."""
    return np.array([table.T.ravel() @ p for p, table in zip(matrices, crowd, strict=True)])


class StepDerivatives:
    """How one time step's Q-values and flows change with the occupancy, by finite differences.

    The Q-values are q(crowd) = r(crowd) + P(crowd) V', for fixed discounted next values V'.

    Args:
        crowd: (N, X, A), the occupancy at time `t`. Its size is n.
        next_values: V', (N, X).
        is_precise: whether first derivatives need about ten digits. They then take twice the calls.

    Attributes:
        of_q_values: (n, n), the Jacobian of the Q-values.
        of_arrivals: (N * X, n), how the next states change through the transitions alone.
    """

    def __init__(
        self, game: CheckedGame, t: int, crowd: Floats, next_values: Floats, is_precise: bool
    ) -> None:
        self._game = game
        self._t = t
        self._crowd = crowd
        self._next_values = next_values
        self._is_precise = is_precise
        self._reads_final_crowd = t == game.horizon - 1 and game.final_reward_reads_crowd
        self._only_rewards_vary = game.fixed_kernels is not None and not self._reads_final_crowd
        self._at_crowd = self._evaluate(crowd)
        # Most games read only the states' masses, and then a state needs just one difference.
        masses = crowd.sum(axis=-1, keepdims=True)
        reshuffled = (crowd > 0) * np.random.default_rng(0).uniform(0.1, 1, crowd.shape)
        reshuffled *= masses / reshuffled.sum(axis=-1, keepdims=True).clip(1e-300)
        change = np.abs(self._evaluate(reshuffled) - self._at_crowd).max()
        reads_actions = change > 1e-13 * np.abs(self._at_crowd).max()
        # A group is an entry, or the entries of a state. Each group with mass is one variable.
        groups = np.arange(crowd.size) // (1 if reads_actions else game.n_actions)
        used = np.unique(groups[crowd.ravel() > 0])
        self._members = (groups == used[:, None]).astype(float)  # (variables, n)
        self._scales = self._members @ crowd.ravel()
        directions = self._members * crowd.ravel() / self._scales[:, None]
        self._directions = directions.reshape(-1, *crowd.shape)
        slopes = np.stack(list(map(self._slope, self._directions, self._scales)), axis=1)
        self.of_q_values = slopes[: crowd.size] @ self._members
        self.of_arrivals = slopes[crowd.size :] @ self._members

    def _evaluate(self, crowd: Floats) -> Floats:
        """The Q-values, and then the arrivals of the unchanged crowd, as one vector.

        Any part that cannot vary is left out.
        """
        game = self._game
        q = game.rewards_at(self._t, crowd)
        arrivals = np.zeros(crowd.shape[:2])
        if not self._only_rewards_vary:
            # Transitions need not be probabilities for a crowd whose mass is not 1.
            kernels = game.kernels_at(self._t, crowd / crowd.sum(axis=(1, 2), keepdims=True))
            matrices = [kernel.matrix for kernel in kernels]
            values = self._next_values
            if self._reads_final_crowd:
                values = game.discount * game.final_rewards(_arrivals(matrices, crowd))
            for table, matrix, row in zip(q, matrices, values, strict=True):
                table += (matrix @ row).reshape(game.n_actions, -1).T
            arrivals = _arrivals(matrices, self._crowd)
        return np.concatenate([q, arrivals], axis=None)

    def _change(self, move: Floats) -> Floats:
        return self._evaluate(self._crowd + move) - self._at_crowd

    def _slope(self, direction: Floats, scale: float) -> Floats:
        """A directional derivative. The differences are one-sided, so no mass turns negative."""
        game = self._game
        if self._only_rewards_vary:
            given = game.reward_derivatives_at(self._t, self._crowd, direction)
            if given is not None:
                return np.append(given, np.zeros(self._next_values.size))
        if not self._is_precise:
            step = max(1e-7, game.rounding**0.5) * scale
            return self._change(step * direction) / step
        step = game.rounding ** (1 / 3) * max(scale, _LEAST_SCALE)
        near = self._change(step * direction)
        far = self._change(2 * step * direction)
        return (4 * near - far) / (2 * step)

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
