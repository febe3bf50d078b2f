"""Replicator dynamics inside the empirical game: the paper's Algorithm 3, plain and regularized."""

from egta.solvers.base import MAX_STEPS, Problem, Solution, Solver
from egta.solvers.replicator import Replicator, warm_start
from mfg_envs.inputs.checks import Floats, number, positive, whole


class ReplicatorSolver(Solver):
    """Replicator dynamics as in the paper: a fixed number of steps from uniform weights.

    Args:
        steps: the number of steps. Each queries every strategy.
        step_size: dt. By default it adapts.
    """

    label = "rd"

    def __init__(self, *, steps: int = 1000, step_size: float | None = None) -> None:
        self._steps = whole(steps, "steps", 1, MAX_STEPS)
        self._step_size = None if step_size is None else positive(step_size, "step_size")

    def solve(self, problem: Problem) -> Solution:
        start = warm_start(problem) if problem.old.all() else problem.empirical.simplices.uniform()
        replicator = Replicator(problem.empirical.simplices, start, self._step_size)
        return Solution(replicator.run(problem.empirical.utilities, self._steps))


class RegularizedSolver(ReplicatorSolver):
    """Replicator dynamics from a warm start, stopped early.

    Args:
        steps: the largest number of steps.
        step_size: dt. By default it adapts.
        regret_threshold: stop once the empirical game's regret is below this share of what it
            was at the warm start.
        inertia: the share of the oracle's last target that its next one keeps. It damps the
            oscillation of successive equilibria. The default is 0.35, or 0 in a particle game.
            The paper has none.
    """

    label = "regularized-rd"
    takes_soft_strategies = takes_regions = True

    def __init__(
        self,
        *,
        steps: int = 50,
        step_size: float | None = None,
        regret_threshold: float = 0.05,
        inertia: float | None = None,
    ) -> None:
        super().__init__(steps=steps, step_size=step_size)
        self._threshold = number(regret_threshold, "regret_threshold", 0, 1)
        self._inertia = None if inertia is None else number(inertia, "inertia", 0, 0.99)

    def solve(self, problem: Problem) -> Solution:
        replicator = Replicator(problem.empirical.simplices, warm_start(problem), self._step_size)
        return self._with_inertia(problem, self._run(problem, replicator))

    def _run(self, problem: Problem, replicator: Replicator) -> Floats:
        """Outside the paper's loop, exact payoffs let the previous solution improve the start."""
        is_compared = problem.empirical.is_exact and not problem.is_paper_loop
        previous = problem.previous if is_compared else None
        return replicator.run(problem.empirical.utilities, self._steps, self._threshold, previous)

    def _inertia_for(self, problem: Problem) -> float:
        """A solution that is only being refined is not damped."""
        if problem.old.all():
            return 0
        return problem.inertia if self._inertia is None else self._inertia

    def _with_inertia(
        self, problem: Problem, weights: Floats, **figures: float | str | None
    ) -> Solution:
        inertia = self._inertia_for(problem)
        return Solution(weights, figures, (1 - inertia) * weights + inertia * problem.previous)
