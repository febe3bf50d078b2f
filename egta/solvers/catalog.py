"""Meta-solvers by name."""

from collections.abc import Callable
from typing import Any

from egta.solvers.base import Solver
from egta.solvers.fp import FictitiousPlaySolver
from egta.solvers.newton import NewtonSolver
from egta.solvers.rd import RegularizedSolver, ReplicatorSolver
from egta.solvers.surrogate import SurrogateSolver
from mfg_envs.inputs import names

SOLVERS: dict[str, Callable[..., Solver]] = {
    "fp": FictitiousPlaySolver,
    "rd": ReplicatorSolver,
    "regularized-rd": RegularizedSolver,
    "surrogate-rd": SurrogateSolver,
    "newton": NewtonSolver,
}


def make_solver(name: str, **options: Any) -> Solver:
    """Build "fp", "rd", "regularized-rd", "surrogate-rd" or "newton", for `solve(solver=...)`."""
    solver: Solver = names.call(SOLVERS[names.lookup(name, SOLVERS, "solver")], options, "solver")
    return solver
