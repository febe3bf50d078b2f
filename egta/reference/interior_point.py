"""The ground truth: an equilibrium by a primal-dual interior-point method on the occupancy measure.

With flow constraints E d = b, values V and slacks s = E'V - r(d), an equilibrium is d >= 0,
s >= 0, d * s = 0. Each step is Mehrotra's predictor and corrector on the Newton equations of
these conditions, which need no potential.
"""

from __future__ import annotations

import time

import numpy as np

from egta.evaluation import Evaluation
from egta.methods.base import Row
from egta.reference.flow_system import FlowSystem, reference_rules
from egta.result import Origin, Result
from egta.solving import one_blas_thread
from mfg_envs import Game
from mfg_envs.inputs.checks import Floats, InputError, positive, warn
from mfg_envs.tabular.forward import induce, policy_of
from mfg_envs.tabular.rules import Rules

_TOLERANCE = 1e-9
_COARSE = (
    "The game's rewards are float32, which rounds them by 1e-7. For an MFGLib game, call "
    "torch.set_default_dtype(torch.float64) before building its environment"
)
_MAX_STEPS = 200
_PATIENCE = 25  # steps without a new lowest regret
_TO_BOUNDARY = 0.99


class InteriorPoint:
    """The iterate (d, V, s), and one step."""

    def __init__(self, system: FlowSystem) -> None:
        self._system = system
        self.occupancy = system.start
        rewards = system.rewards(self.occupancy)
        self._values = np.zeros(system.flow.shape[0])
        self._slack = np.full(len(rewards), max(float(np.ptp(rewards)), 1e-3))

    def step(self) -> None:
        """Move toward the equilibrium, staying inside."""
        system, d, s = self._system, self.occupancy, self._slack
        dual_residual = system.rewards(d) + s - system.flow.T @ self._values
        flow_residual = system.supply - system.flow @ d
        solve = system.factorise(d, s / d)

        def direction(complementarity: Floats) -> tuple[Floats, Floats, Floats]:
            change, values = solve(dual_residual + complementarity / d, flow_residual)
            return change, values, (complementarity - s * change) / d

        # Each state's products d * s are steered to the same share of its mass, so that a state
        # which the crowd barely reaches is solved as accurately as any other.
        mass = system.state_mass(d)
        gap = d @ s / mass.sum()
        dd, _, ds = direction(-d * s)
        length = min(_room(d, dd), _room(s, ds), 1)
        centring = max(((d + length * dd) @ (s + length * ds) / (d @ s)) ** 3, 0.02)
        dd, dv, ds = direction(centring * gap * mass - d * s - length**2 * dd * ds)
        length = min(_TO_BOUNDARY * min(_room(d, dd), _room(s, ds)), 1)
        length = min(length, 0.9 * _room(mass, system.state_mass(dd)))  # -log is steep near 0
        self.occupancy, self._slack = d + length * dd, s + length * ds
        self._values = self._values + length * dv


def _room(vector: Floats, change: Floats) -> float:
    """How far `vector` can move along `change` before an entry is zero."""
    worst = float((-change / vector).max())
    return 1 / worst if worst > 0 else np.inf


def _is_coarse(rules: Rules) -> bool:
    return rules.rounding > _TOLERANCE


def _default_tolerance(rules: Rules) -> float:
    if not _is_coarse(rules):
        return _TOLERANCE
    crowd = induce(rules, rules.uniform_policy())
    size = (crowd.occupancy * np.abs(rules.rewards(crowd))).sum()
    tolerance = max(4 * rules.rounding * float(size), _TOLERANCE)
    warn(f"reference_equilibrium stops at regret {tolerance:.2g}, not {_TOLERANCE:g}. {_COARSE}")
    return tolerance


def reference_equilibrium(game: Game, *, tolerance: float | None = None) -> Result:
    """An equilibrium of regret at most `tolerance`, to judge learned results against.

    For monotone games whose transitions ignore the crowd. The regret returned is measured by
    exact dynamic programming, like any other.

    Args:
        tolerance: 1e-9 by default. A game that computes in float32 cannot be solved so closely:
            there it is that type's rounding times the size of a return, with a warning.

    Raises:
        ValueError: transitions depend on the crowd, the game is too large to factorise, or the
            method did not reach `tolerance`.
    """
    rules = reference_rules(game)
    system = FlowSystem(rules)
    tolerance = _default_tolerance(rules) if tolerance is None else positive(tolerance, "tolerance")
    began, point = time.perf_counter(), InteriorPoint(system)
    history: list[Row] = []
    with one_blas_thread(), np.errstate(all="ignore"):
        for iteration in range(_MAX_STEPS):
            policy = policy_of(system.full(point.occupancy), rules.allowed)
            score = Evaluation(rules, induce(rules, policy)).score
            history.append(
                {
                    "iteration": iteration,
                    "regret": score.regret,
                    "utility_queries": 0,
                    "env_steps": 0,
                    "seconds": time.perf_counter() - began,
                }
            )
            if score.regret <= tolerance:
                origin = Origin.in_memory(rules, score.mean_field, None, method="reference")
                return Result(score.regret, policy, score.mean_field, history, origin)
            best = min(history, key=lambda row: row["regret"])
            if iteration > best["iteration"] + _PATIENCE:
                break
            try:
                point.step()
            except (RuntimeError, np.linalg.LinAlgError):  # a singular system
                break
            if not np.isfinite(point.occupancy).all():
                break
    raise InputError(
        f"reference_equilibrium got no lower than regret {best['regret']:.3g}, above the tolerance "
        f"{tolerance:g}. It needs a monotone game with smooth rewards; for any other, use solve"
        + f". {_COARSE}"
        * _is_coarse(rules)
    )
