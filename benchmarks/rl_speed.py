"""Capture from a cold start, and steps a second against SB3's defaults. About six minutes."""

import cProfile
import pstats
from collections.abc import Iterator
from typing import Any

from harness import LARGE_RING, finish, make, seconds, side_by_side, table, verdict

import gymnasium
import torch
from stable_baselines3 import DQN, PPO

import egta
import oracles
from egta.evaluation import Evaluation
from mfg_envs.tabular.rules import Rules

STEPS, PLAIN_STEPS = 300_000, 10_240
SHOWN: dict[str, dict[str, Any]] = {
    "defaults": {},
    "one-hot observation": {"observation": "one-hot"},
    "no centring": {"centre_rewards": False},
    "neither: its own steps alone": {"observation": "one-hot", "centre_rewards": False},
}
OFF_POLICY: dict[str, dict[str, Any]] = {"not following the crowd": {"follow_crowd": 0}}
GAME = make(LARGE_RING)
CROWD = egta.fictitious_play(GAME, iterations=30).mean_field


def reply(name: str, seed: int = 0, **options: Any) -> oracles.Reply:
    return oracles.make_oracle(name, **options).best_response(GAME, CROWD, seed=seed)


def captures() -> Iterator[list[Any]]:
    evaluation = Evaluation(Rules(GAME), CROWD)
    for name in ("ppo", "dqn"):
        for label, options in (SHOWN | (OFF_POLICY if name == "dqn" else {})).items():
            replies = [reply(name, seed, steps=STEPS, **options) for seed in range(3)]
            found = [evaluation.capture(own.policy, 0) for own in replies]
            yield [name, label, *found, "" if options else verdict(min(found) >= 0.9)]


def env_share(name: str) -> float:
    """The share of a reply's time spent stepping the env, under the profiler."""
    profile = cProfile.Profile()
    profile.runcall(reply, name)
    functions = pstats.Stats(profile).get_stats_profile().func_profiles
    return functions["step_wait"].cumtime / functions["best_response"].cumtime


def speed(name: str, algorithm: Any) -> list[Any]:
    def plain() -> float:
        env = gymnasium.make("mfg_envs/Game-v0", game=GAME, mean_field=CROWD, observation="one-hot")
        model = algorithm("MlpPolicy", env, gamma=1, device="cpu")
        return PLAIN_STEPS / seconds(lambda: model.learn(PLAIN_STEPS))

    ours, theirs = side_by_side(3, lambda: STEPS / seconds(lambda: reply(name, steps=STEPS)), plain)
    return [
        name,
        ours,
        theirs,
        ours / theirs,
        f"{env_share(name):.0%}",
        verdict(ours >= 25 * theirs),
    ]


if __name__ == "__main__":
    torch.set_num_threads(1)
    table(
        "Capture from a cold start",
        ["oracle", "", "seed 0", "seed 1", "seed 2", "0.9"],
        captures(),
    )
    table(
        "Steps a second",
        ["oracle", "ours", "SB3 defaults, one env", "ratio", "env's share", "25 times"],
        (speed("ppo", PPO), speed("dqn", DQN)),
    )
    finish()
