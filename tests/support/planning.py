"""Quick solves of particle games, and playing their results."""

import gymnasium
from stable_baselines3.common.evaluation import evaluate_policy

import egta
import oracles

FEW = {"name": "sampled", "players": 200, "planner": False}


PLANNER = {"name": "planner", "states": 128}


def planned(game, iterations=2):
    simulator = egta.make_simulator("sampled", players=200, planner=False)
    oracle = oracles.make_oracle("planner", states=128)
    return egta.solve(game, oracle=oracle, simulator=simulator, iterations=iterations)


def earned(result, game, population=0, players=4000, **options):
    """The mean return of SB3's own evaluation in the public env, and its standard error."""
    envs = gymnasium.make_vec(
        "mfg_envs/Game-v0",
        num_envs=players,
        game=game,
        mean_field=result.mean_field,
        population=population,
        **options,
    )
    envs = oracles.BatchedVecEnv(envs)
    envs.seed(0)
    agent = result.agent(population)
    mean, std = evaluate_policy(agent, envs, players, deterministic=False, warn=False)
    return mean, std / players**0.5
