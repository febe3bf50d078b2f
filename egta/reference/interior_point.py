"""A primal-dual interior-point method on the occupancy measure d.

With values V, advantages A(d, V) and slacks s = -A, an equilibrium satisfies the flow constraints,
d >= 0, s >= 0 and d * s = 0. Each step is a predictor-corrector step (Mehrotra, 1992) on the Newton
equations of these conditions, so the game need not have a potential function.
"""

from functools import cached_property

import numpy as np

from egta.reference.flow_system import FlowSystem
from egta.reference.linearisation import Goal, Linearisation
from mfg_envs.tabular.frozen import induce
from mfg_envs.validation import Floats

_FRACTION_TO_BOUNDARY = 0.99
_SHORT_STEP = 0.1
_LEAST_START = 1e-6  # the share of the uniform policy in a given start


class InteriorPoint:
    """The iterate: the occupancy d, the values V and the slacks s.

    It begins at the policy `start`, or else at the uniform policy with large slacks.
    """

    def __init__(self, system: FlowSystem, goal: Goal, start: Floats | None) -> None:
        self._system = system
        self._goal = goal
        policy = system.game.uniform_policy()
        if start is not None:
            policy = (1 - _LEAST_START) * start + _LEAST_START * policy
        occupancy = induce(system.game, policy).occupancy
        self.occupancy: Floats = occupancy.ravel()[system.kept].clip(1e-200)
        self._values = np.zeros(len(system.supply))
        self._slack = np.full(len(self.occupancy), max(np.ptp(self.conditions.advantages), 1e-3))
        if start is not None:
            self._fit_to_start()

    def _fit_to_start(self) -> None:
        """Take the policy's own values, and slacks that are only as large as its losses."""
        system = self._system
        policy = self.occupancy / system.state_mass(self.occupancy)
        self._values = self.conditions.policy_values(policy)
        del self.conditions
        advantages = self.conditions.advantages
        best = np.maximum.reduceat(advantages, system.by_state.indptr[:-1])
        losses = system.by_state.T @ best - advantages
        gap = max(self.occupancy @ losses / self.occupancy.sum(), 1e-12)
        self._slack = losses + gap

    @cached_property
    def conditions(self) -> Linearisation:
        """The residuals and the derivatives at the iterate."""
        return Linearisation(self._system, self._goal, self.occupancy, self._values)

    def infeasibility(self) -> float:
        """How far the iterate is from satisfying the equations, summed over its players."""
        errors = np.abs(self.conditions.advantages + self._slack)
        return float(self.occupancy @ errors + np.abs(self.conditions.flow_residual).sum())

    def step(self) -> bool:
        """Take one step, which keeps d and s positive. Return whether that was possible."""
        d = self.occupancy
        s = self._slack
        mass = self._system.state_mass(d)
        # A proximal term grows until the step is of some use, as in Levenberg-Marquardt.
        # A planner's step must also have the curvature of a maximum (Chiang and Zavala, 2016).
        for damping in (0, *(d @ s / d.sum() * 5.0 ** np.arange(20))):
            try:
                dd, dv, ds, curvature = self._direction(mass, damping)
            except (RuntimeError, np.linalg.LinAlgError):  # a singular system
                return False
            length = min(
                _FRACTION_TO_BOUNDARY * min(_max_step(d, dd), _max_step(s, ds)),
                0.9 * _max_step(mass, self._system.state_mass(dd)),  # -log(mass) is steep near 0
                1,
            )
            if length >= _SHORT_STEP and (curvature >= 0 or not self._goal.is_planner):
                break
        self.occupancy = d + length * dd
        self._values = self._values + length * dv
        self._slack = s + length * ds
        del self.conditions
        return bool(np.isfinite(self.occupancy).all())

    def _direction(self, mass: Floats, damping: float) -> tuple[Floats, Floats, Floats, float]:
        """The predictor-corrector changes in d, V and s, and the curvature along the first."""
        d = self.occupancy
        s = self._slack
        dual_residual = self.conditions.advantages + s
        solve, hessian = self.conditions.factorise((s + damping) / d)

        def newton_direction(complementarity: Floats) -> tuple[Floats, Floats, Floats]:
            """The changes in d, V and s that change d * s by `complementarity`, to first order."""
            dd, dv = solve(dual_residual + complementarity / d, self.conditions.flow_residual)
            return dd, dv, (complementarity - s * dd) / d

        # The predictor aims at d * s = 0. How far it gets sets the centring parameter.
        dd, _, ds = newton_direction(-d * s)
        length = min(_max_step(d, dd), _max_step(s, ds), 1)
        least = 0.5 if damping else 0.02  # the gap must not close far ahead of a damped iterate
        centring = max(((d + length * dd) @ (s + length * ds) / (d @ s)) ** 3, least)

        # The corrector aims at a weighted central path, where d * s is proportional to the state's
        # mass. So a state that is barely reached is solved as accurately as any other.
        gap = d @ s / mass.sum()
        dd, dv, ds = newton_direction(centring * gap * mass - d * s - length**2 * dd * ds)
        return dd, dv, ds, float(dd @ (hessian @ dd))


def _max_step(vector: Floats, change: Floats) -> float:
    """The ratio test: how far `vector` can move along `change` before an entry is zero."""
    fastest_decrease = float((-change / vector).max())
    return 1 / fastest_decrease if fastest_decrease > 0 else np.inf
