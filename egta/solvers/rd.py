"""Replicator dynamics inside the empirical game: the paper's Algorithm 3, plain and regularized."""

import numpy as np

from egta.empirical.base import EmpiricalGame
from egta.solvers.base import MAX_STEPS, Problem, Solution, Solver
from egta.solvers.replicator import FEW_STEPS, BestSoFar, Replicator, nearer_start
from egta.solvers.surrogate_model import Model
from mfg_envs.inputs.checks import Floats, number, positive, whole

# What a warm start adds to a strategy's weight, as a share of the uniform weight.
_NEW_SHARE, _OLD_SHARE, _REFINING_SHARE = 0.5, 0.02, 1e-6


def run_replicator(
    empirical: EmpiricalGame,
    start: Floats,
    steps: int,
    step_size: float | None = None,
    threshold: float = 0,
    model: Model | None = None,
    previous: Floats | None = None,
    seen: list[tuple[Floats, Floats]] | None = None,
) -> Floats:
    """Up to `steps` simulated steps, or until regret falls below `threshold` times the first's.

    If the `previous` solution is far better than the `start`, the start moves toward it.
    Each step's weights and utilities are added to `seen`.
    """
    replicator = Replicator(empirical.simplices, start, step_size)
    best = BestSoFar(empirical.simplices, start)
    target, before = None, np.inf
    if previous is not None and steps > FEW_STEPS:
        before, steps = best.see(previous, empirical.utilities(previous)), steps - 1
    for _ in range(steps):
        if model:
            model.advance(replicator)
        utilities = empirical.utilities(replicator.weights)
        if model:
            model.observe(replicator.weights, utilities)
        if seen is not None:
            seen.append((replicator.weights, utilities))
        regret = best.see(replicator.weights, utilities)
        if (
            nearer := nearer_start(empirical.simplices, previous, before, start, regret)
        ) is not None:
            replicator, previous = Replicator(empirical.simplices, nearer, step_size), None
            continue
        previous = None
        target = threshold * regret if target is None else target
        if regret < target:
            return best.weights
        replicator.step(utilities)
    # The last step has not been checked, so it is taken only if the one before it was the best.
    return replicator.weights if regret <= best.regret else best.weights


def warm_start(problem: Problem) -> Floats:
    """The paper's delta: the last solution, with some weight everywhere so that RD can move it."""
    simplices = problem.empirical.simplices
    shares = np.where(problem.old, _REFINING_SHARE if problem.old.all() else _OLD_SHARE, _NEW_SHARE)
    return simplices.normalise(problem.previous + shares * simplices.uniform())


class ReplicatorSolver(Solver):
    """The paper's primary method: a fixed number of steps from uniform weights.

    Args:
        steps: how many; each queries every strategy.
        step_size: dt. By default it adapts.
    """

    label = "rd"

    def __init__(self, *, steps: int = 1000, step_size: float | None = None) -> None:
        self._steps = whole(steps, "steps", 1, MAX_STEPS)
        self._step_size = None if step_size is None else positive(step_size, "step_size")

    def solve(self, problem: Problem) -> Solution:
        empirical = problem.empirical
        start = warm_start(problem) if problem.old.all() else empirical.simplices.uniform()
        return Solution(run_replicator(empirical, start, self._steps, self._step_size))


class RegularizedSolver(ReplicatorSolver):
    """Replicator dynamics from a warm start, stopped early.

    Args:
        steps: the most that are taken.
        step_size: dt. By default it adapts.
        regret_threshold: stop once the empirical game's regret is below this share of what it
            was at the warm start.
        inertia: the share of the oracle's last target that its next one keeps. It damps the
            swing of successive equilibria. The paper has none.
    """

    label = "regularized-rd"
    takes_soft_strategies = takes_regions = True

    def __init__(
        self,
        *,
        steps: int = 50,
        step_size: float | None = None,
        regret_threshold: float = 0.05,
        inertia: float = 0.35,
    ) -> None:
        super().__init__(steps=steps, step_size=step_size)
        self._threshold = number(regret_threshold, "regret_threshold", 0, 1)
        self._inertia = number(inertia, "inertia", 0, 0.99)

    def solve(self, problem: Problem) -> Solution:
        return self._regularized(problem, self._run(problem, self._steps, self._threshold))

    def _run(
        self,
        problem: Problem,
        steps: int,
        threshold: float,
        model: Model | None = None,
        seen: list[tuple[Floats, Floats]] | None = None,
    ) -> Floats:
        start, is_refined = (
            warm_start(problem),
            problem.empirical.is_exact and not problem.is_paper_loop,
        )
        previous = problem.previous if is_refined and model is None else None
        return run_replicator(
            problem.empirical, start, steps, self._step_size, threshold, model, previous, seen
        )

    def _regularized(self, problem: Problem, found: Floats, **figures: float | None) -> Solution:
        kept = 0 if problem.old.all() else self._inertia
        return Solution(found, figures, (1 - kept) * found + kept * problem.previous)
