"""Gymnasium envs as games: the regret of their solutions, and what they cost."""

import time
from functools import partial
from itertools import pairwise
from typing import Any
from unittest import mock

import gymnasium
import numpy as np

import egta
import mfg_envs
import oracles
from benchmarks.measures import env_truth, solving
from examples import pendulums, t_maze
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.env_games.players import CheckedEnvGame
from oracles.learned import exploration
from oracles.learned import model as learned
from oracles.learned.game import plan


def _lava_gap() -> gymnasium.Env:
    from minigrid.wrappers import ImgObsWrapper

    return ImgObsWrapper(gymnasium.make("MiniGrid-LavaGapS5-v0"))


BARE_ENVS = {
    "lake": lambda: gymnasium.make("FrozenLake-v1"),
    "pendulums": lambda: gymnasium.make("Pendulum-v1"),
    "lava_gap": _lava_gap,
}


def solve(game: str, seed: int, **arguments: Any) -> dict[str, Any]:
    """A run's estimates and costs, and its true regret: in each row, or else in the last.

    The `arguments` are those of `solving.solver_of` or, with a `method`, those of `egta.train`.
    """
    truth = env_truth.truth_of(game)
    results: list[egta.Result] = []
    make_run = partial(partial, egta.train, "run") if "method" in arguments else solving.solver_of
    run = make_run(game=truth.game(), seed=seed, callback=results.append, **arguments)
    result, seconds = solving.timed(run)
    scored = results if game in env_truth.ENVS else results[-1:]
    keys = ("regret", "regret_low", "regret_high", "env_steps", "simulator_steps")
    found = {
        "true_regrets": list(map(truth.true_regret, scored)),
        "rows": {key: [row[key] for row in result.history] for key in keys},
        "finished": 1 - float(result.mean_field.playing[0, -1].mean()),
        "seconds": seconds,
    }
    if game == "cliff":
        sets = pairwise(row.policy[0].strategies for row in results)
        found["arrivals"] = truth.arrivals(new for old, now in sets for new in now[len(old) :])
    return found


def learn_game(game: str, steps: int, seed: int, iterations: int = 20) -> dict[str, Any]:
    """The true regret of the exact oracle's solution of a learned game."""
    truth = env_truth.TableGame(game)
    model, seconds = solving.timed(lambda: egta.learn_game(truth.game(), steps=steps, seed=seed))
    result = egta.solve(model, oracle="exact", iterations=iterations)
    mixture = oracles.Mixture(model.env_policy(result.policy), np.ones(1))
    return {"true_regret": truth.regret_of(mixture), "coverage": model.coverage, "seconds": seconds}


def _counts_alone(explorer: Any, model: Any) -> None:
    """An explorer that sees only the counts of the state that it is in."""
    _PLANNING(explorer, model)
    explorer._onward[:] = 0


_PLANNING = exploration._Explorer.__init__
_PATCHES = {
    "planned exploration": (exploration._Explorer, "__init__", _counts_alone),
    "moving steps toward their centres": (learned, "_SHIFT", 0),
}


def without_part(part: str, env: str, seed: int) -> dict[str, Any]:
    """What one reply of the planner earns in a bare env, with a mechanism and without it."""
    game = mfg_envs.EnvGame(env, horizon=200)

    def earned() -> float:
        reply = oracles.make_oracle("planner").best_response(game, None, seed=seed)
        return env_truth.mean_return(game, reply.policy, None, 200)

    on = earned()
    with mock.patch.object(*_PATCHES[part]):
        return {"on": on, "off": earned()}


def model_scaling(game: str, steps: int = 40_000, horizon: int = 30) -> dict[str, Any]:
    """The seconds of learning a model and planning once, and of ten times the size."""

    def work(steps: int, horizon: int) -> int:
        made = (
            pendulums.make(horizon)
            if game == "pendulum"
            else env_truth.TableGame(game, horizon).game()
        )
        checked = CheckedEnvGame(made)
        model = exploration.learned_model(checked, 0, steps, 0, learned.CLUSTERS)
        plan(model, FrozenEnvGame(checked, None).crowd)
        return sum(batch.steps.nbytes for batch in model.store.batches)

    work(horizon, horizon)  # loads SciPy
    size, more_steps = solving.timed(lambda: work(10 * steps, horizon))
    return {
        "base": solving.timed(lambda: work(steps, horizon))[1],
        "more_steps": more_steps,
        "longer_horizon": solving.timed(lambda: work(steps, 10 * horizon))[1],
        "megabytes": size / 1e6,
    }


def memory(seed: int, **arguments: Any) -> dict[str, Any]:
    """What a solution of the T-maze earns, as a share of the optimum."""
    result = solving.solver_of(t_maze.make(cost=0.4), seed=seed, **arguments)()
    earned = egta.rollout(result, 4000).rewards.sum(axis=1).mean()
    return {"share": float(earned / (1 - 0.4 / 2))}


def step_cost(example: str, steps: int, num_envs: int = 125) -> dict[str, Any]:
    """The seconds of a step as an oracle takes it, and in `SyncVectorEnv` with the bare env."""
    game = mfg_envs.make_game(f"examples.{example}:make")
    ours = oracles.BatchedVecEnv(
        gymnasium.make_vec("mfg_envs/Game-v0", num_envs=num_envs, game=game), centre_rewards=True
    )

    def bare_env() -> gymnasium.Env:
        return gymnasium.wrappers.TimeLimit(BARE_ENVS[example](), game.horizon)

    bare = gymnasium.vector.SyncVectorEnv(
        [bare_env] * num_envs,
    )
    bare.action_space.seed(0)
    actions = [bare.action_space.sample() for _ in range(steps)]
    seconds: dict[str, list[float]] = {"ours": [], "bare": []}
    ours.seed(0)  # as SB3 does
    for envs in (ours, bare):
        envs.reset()
    for _ in range(5):  # in turns, since the machine's speed drifts
        for name, envs in (("ours", ours), ("bare", bare)):
            start = time.perf_counter()
            for batch in actions:
                envs.step(batch)
            seconds[name].append((time.perf_counter() - start) / (steps * num_envs))
    return {name: float(np.median(times)) for name, times in seconds.items()}


class Slow(gymnasium.Wrapper):
    """Burns a millisecond of CPU time at each step."""

    def step(self, action):
        deadline = time.process_time() + 1e-3
        while time.process_time() < deadline:
            pass
        return super().step(action)


def with_workers(game: str, **arguments: Any) -> dict[str, Any]:
    """The seconds of one run with one worker and with two, and whether the two rows agree."""
    if game == "slow lake":
        made = mfg_envs.EnvGame(lambda: Slow(gymnasium.make("FrozenLake-v1")), horizon=30)
    else:
        made = mfg_envs.make_game(game)
    oracles.make_oracle("ppo")  # loads torch, so that neither run has to
    runs = [solving.timed(solving.solver_of(made, workers=count, **arguments)) for count in (1, 2)]
    regrets = [[row["regret"] for row in result.history] for result, _ in runs]
    return {"one": runs[0][1], "two": runs[1][1], "agree": regrets[0] == regrets[1]}


def scaling(players: int, horizon: int, factor: int) -> dict[str, Any]:
    """The seconds of a short run on the pendulums, and with more players or a longer horizon."""

    def seconds(players: int, horizon: int) -> float:
        run = solving.solver_of(
            pendulums.make(horizon),
            oracle="ppo",
            oracle_options={"steps": 50 * horizon},
            sampling={"players": players, "planner": False},
            iterations=2,
        )
        return solving.timed(run)[1]

    seconds(8, 2)  # loads torch
    return {
        "base": seconds(players, horizon),
        "more_players": seconds(factor * players, horizon),
        "longer_horizon": seconds(players, factor * horizon),
    }
