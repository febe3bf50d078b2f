"""Meta-solvers by name."""

from collections.abc import Callable
from typing import Any

from egta.solvers import newton, replicator, surrogate
from egta.solvers.base import Solver
from mfg_envs import InputError, names

SOLVERS: dict[str, Callable[..., Solver]] = {
    "fp": replicator.FictitiousPlaySolver,
    "rd": replicator.ReplicatorSolver,
    "regularized-rd": replicator.RegularizedSolver,
    "surrogate-rd": surrogate.SurrogateSolver,
    "newton": newton.NewtonSolver,
}


def make_solver(name: str, **options: Any) -> Solver:
    """Build "fp", "rd", "regularized-rd", "surrogate-rd", "newton", or "my_module:MySolver"."""
    solver = names.call(names.factory_of(name, SOLVERS, "solver"), options, "solver")
    if not isinstance(solver, Solver):
        raise InputError(f"{name} is no meta-solver: it must be a subclass of egta.Solver")
    return solver
