"""The ground truth: an equilibrium by a primal-dual interior-point method on the occupancy measure.

With flow constraints E d = b, values V and slacks s = E'V - r(d), an equilibrium is d >= 0,
s >= 0, d * s = 0. Each step is a predictor-corrector step (Mehrotra, 1992) on the Newton equations
of these conditions, so the game need not have a potential function.
"""

from __future__ import annotations

import time

import numpy as np

from egta.history import Row
from egta.profiles.tabular import TabularProfile
from egta.reference.flow_system import FlowSystem, reference_rules
from egta.result import Result, result_of
from egta.run_data import RunData
from egta.scoring.exact import Evaluation
from egta.threads import one_blas_thread
from mfg_envs import Game
from mfg_envs.inputs.checks import Floats, InputError, positive, warn
from mfg_envs.tabular.forward import induce, policy_of
from mfg_envs.tabular.rules import CheckedGame

_TOLERANCE = 1e-9
_FLOAT32_ADVICE = (
    "The game's rewards are float32, which rounds them by 1e-7. For an MFGLib game, call "
    "torch.set_default_dtype(torch.float64) before building its environment"
)
_MAX_STEPS = 200
_PATIENCE = 25  # steps without a new lowest regret
_FRACTION_TO_BOUNDARY = 0.99


class InteriorPoint:
    """The iterate: the occupancy d, the values V and the slacks s."""

    def __init__(self, system: FlowSystem) -> None:
        self._system = system
        self.occupancy = system.start
        self._values = np.zeros(system.flow.shape[0])
        reward_range = float(np.ptp(system.rewards(system.start)))
        self._slack = np.full(len(system.start), max(reward_range, 1e-3))

    def step(self) -> None:
        """Take one predictor-corrector step, which keeps d and s positive."""
        d = self.occupancy
        s = self._slack
        dual_residual = self._system.rewards(d) + s - self._system.flow.T @ self._values
        flow_residual = self._system.supply - self._system.flow @ d
        solve = self._system.factorise(d, s / d)

        def newton_direction(complementarity: Floats) -> tuple[Floats, Floats, Floats]:
            """The changes in d, V and s that change d * s by `complementarity`, to first order."""
            dd, dv = solve(dual_residual + complementarity / d, flow_residual)
            return dd, dv, (complementarity - s * dd) / d

        # The predictor aims at d * s = 0. How far it gets sets the centring parameter.
        dd, _, ds = newton_direction(-d * s)
        length = min(_max_step(d, dd), _max_step(s, ds), 1)
        centring = max(((d + length * dd) @ (s + length * ds) / (d @ s)) ** 3, 0.02)

        # The corrector aims at a weighted central path, where d * s is proportional to the state's
        # mass. So a state that is barely reached is solved as accurately as any other.
        mass = self._system.state_mass(d)
        gap = d @ s / mass.sum()
        dd, dv, ds = newton_direction(centring * gap * mass - d * s - length**2 * dd * ds)
        length = min(
            _FRACTION_TO_BOUNDARY * min(_max_step(d, dd), _max_step(s, ds)),
            0.9 * _max_step(mass, self._system.state_mass(dd)),  # -log(mass) is steep near 0
            1,
        )
        self.occupancy = d + length * dd
        self._values += length * dv
        self._slack = s + length * ds


def _max_step(vector: Floats, change: Floats) -> float:
    """The ratio test: how far `vector` can move along `change` before an entry is zero."""
    fastest_decrease = float((-change / vector).max())
    return 1 / fastest_decrease if fastest_decrease > 0 else np.inf


def _default_tolerance(rules: CheckedGame) -> float:
    if rules.rounding <= _TOLERANCE:
        return _TOLERANCE
    mean_field = induce(rules, rules.uniform_policy())
    size_of_returns = (mean_field.occupancy * np.abs(rules.rewards(mean_field))).sum()
    tolerance = max(4 * rules.rounding * float(size_of_returns), _TOLERANCE)
    warn(
        f"reference_equilibrium stops at regret {tolerance:.2g}, not {_TOLERANCE:g}. "
        f"{_FLOAT32_ADVICE}"
    )
    return tolerance


def reference_equilibrium(game: Game, *, tolerance: float | None = None) -> Result:
    """An equilibrium of regret at most `tolerance`, to judge learned results against.

    For monotone games whose transitions ignore the mean field. The regret returned is measured
    by exact dynamic programming, like any other.

    Args:
        tolerance: 1e-9 by default. A game that computes in float32 cannot be solved so closely:
            there it is that type's rounding times the size of a return, with a warning.

    Raises:
        ValueError: transitions depend on the mean field, the game is too large to factorise, or
            the method did not reach `tolerance`.
    """
    rules = reference_rules(game)
    system = FlowSystem(rules)
    tolerance = _default_tolerance(rules) if tolerance is None else positive(tolerance, "tolerance")
    began = time.perf_counter()
    point = InteriorPoint(system)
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
                profile = TabularProfile.of(rules, policy, score.mean_field)
                return result_of(
                    RunData.in_memory(game, profile, None, tolerance=tolerance, method="reference"),
                    history,
                )
            best = min(history, key=lambda row: row["regret"])
            if iteration > best["iteration"] + _PATIENCE:
                break
            try:
                point.step()
            except (RuntimeError, np.linalg.LinAlgError):  # a singular system
                break
            if not np.isfinite(point.occupancy).all():
                break
    advice = f". {_FLOAT32_ADVICE}" if rules.rounding > _TOLERANCE else ""
    raise InputError(
        f"reference_equilibrium got no lower than regret {best['regret']:.3g}, above the tolerance "
        f"{tolerance:g}. It needs a monotone game with smooth rewards; for any other, use solve"
        f"{advice}"
    )
