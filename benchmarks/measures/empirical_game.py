"""Measurements inside an empirical game, which a meta-solver of our own gets to see."""

import dataclasses
from typing import Any

import numpy as np

import egta
import oracles
from benchmarks import games


class _Watched(egta.Solver):
    """Replicator dynamics, which keeps the last empirical game that it was given."""

    problem: egta.Problem

    def solve(self, problem: egta.Problem) -> Any:
        self.problem = problem
        return egta.make_solver("rd").solve(problem)


def subroutines(game: str, iterations: int, most_steps: int) -> dict[str, Any]:
    """The regret in the last empirical game after some steps of FP or RD, from uniform weights."""
    watched = _Watched()
    egta.solve(games.make(game), solver=watched, iterations=iterations, loop="paper")
    problem = dataclasses.replace(watched.problem, old=np.zeros_like(watched.problem.old))
    counts = np.unique(np.geomspace(1, most_steps, 30).round().astype(int)).tolist()

    def regret(name: str, **options: Any) -> float:
        weights = egta.make_solver(name, **options).solve(problem).weights
        utilities = problem.utilities(weights)
        return float(utilities.max() - weights @ utilities)

    regrets = {
        "FP": [regret("fp", steps=count) for count in counts],
        "RD, dt = 0.05": [regret("rd", steps=count, step_size=0.05) for count in counts],
        "RD, adaptive": [regret("rd", steps=count) for count in counts],
    }
    return {"steps": counts, "regrets": regrets}


class _FixedResponse(oracles.Responder):
    def __init__(self, policy: np.ndarray) -> None:
        self._policy = policy

    def respond(self, request: oracles.Request) -> oracles.Reply:
        return oracles.Reply(self._policy)


class _EvenMixture(egta.Solver):
    """Weighs all strategies alike, and keeps their utilities against that mixture."""

    utilities: np.ndarray

    def solve(self, problem: egta.Problem) -> np.ndarray:
        weights = problem.normalise(np.ones_like(problem.previous))
        self.utilities = problem.utilities(weights)
        return weights


def sampling_error(game: str, players: int, repeats: int) -> dict[str, Any]:
    """The root-mean-square error of a sampled utility, over `repeats` seeds.

    The strategies are the uniform policy and the equilibrium, each with half of the players.
    """
    made = games.make(game)
    oracle = _FixedResponse(egta.reference_equilibrium(made).policy[0])

    def utilities(simulator: Any, seed: int) -> np.ndarray:
        solver = _EvenMixture()
        parts = {"oracle": oracle, "solver": solver, "simulator": simulator, "loop": "paper"}
        egta.solve(made, iterations=1, seed=seed, **parts)
        return solver.utilities

    exact, sampled = utilities("exact", 0), egta.make_simulator("sampled", players=players)
    errors = [utilities(sampled, seed) - exact for seed in range(repeats)]
    return {"error": np.sqrt(np.mean(np.square(errors)))}
