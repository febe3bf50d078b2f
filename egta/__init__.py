"""Empirical game-theoretic analysis for mean field games."""

from egta.api import (
    ConvergenceError,
    fictitious_play,
    iterate,
    master_policy,
    mirror_descent,
    reference_equilibrium,
    social_optimum,
    solve,
)
from egta.components import Loop, Simulator, make_loop, make_simulator
from egta.evaluation import DistillationError, distill, evaluate
from egta.kinds.agents import Agent
from egta.learning import learn_game
from egta.players import FinitePlayerRegret, finite_player_regret, rollout
from egta.regret import Score
from egta.reports.page import plot, write_report
from egta.reports.tables import export
from egta.result import Result
from egta.runs.folder import load_run
from egta.solvers.base import Problem, Solution, Solver
from egta.solvers.catalog import make_solver
from egta.training import train
from mfg_envs import InputError
from oracles.learned.game import LearnedGame

__all__ = [
    "Agent",
    "ConvergenceError",
    "DistillationError",
    "FinitePlayerRegret",
    "InputError",
    "LearnedGame",
    "Loop",
    "Problem",
    "Result",
    "Score",
    "Simulator",
    "Solution",
    "Solver",
    "distill",
    "evaluate",
    "export",
    "fictitious_play",
    "finite_player_regret",
    "iterate",
    "learn_game",
    "load_run",
    "make_loop",
    "make_simulator",
    "make_solver",
    "master_policy",
    "mirror_descent",
    "plot",
    "reference_equilibrium",
    "rollout",
    "social_optimum",
    "solve",
    "train",
    "write_report",
]
