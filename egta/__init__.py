"""Empirical game-theoretic analysis for mean field games."""

from egta.direct import ConvergenceError, reference_equilibrium, social_optimum
from egta.distillation import distill
from egta.evaluation import evaluate
from egta.exporting import export
from egta.jobs.training import train
from egta.methods.loops import Loop, make_loop
from egta.players.regret import FinitePlayerRegret, finite_player_regret
from egta.players.rollout import rollout
from egta.profiles.actors import Agent
from egta.reports.page import plot, write_report
from egta.result import Result
from egta.runs.folder import load_run
from egta.scoring.exact import Score
from egta.simulators import Simulator, make_simulator
from egta.solvers.base import Problem, Solution, Solver
from egta.solvers.catalog import make_solver
from egta.solving import fictitious_play, iterate, mirror_descent, solve
from mfg_envs import InputError

__all__ = [
    "Agent",
    "ConvergenceError",
    "FinitePlayerRegret",
    "InputError",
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
    "load_run",
    "make_loop",
    "make_simulator",
    "make_solver",
    "mirror_descent",
    "plot",
    "reference_equilibrium",
    "rollout",
    "social_optimum",
    "solve",
    "train",
    "write_report",
]
