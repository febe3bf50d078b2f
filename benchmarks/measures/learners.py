"""The deep oracles with parts taken away, and their speed."""

import dataclasses
from functools import partial
from typing import Any

import gymnasium

import egta
import mfg_envs
import oracles
from benchmarks import games, truth
from benchmarks.measures.solving import Options, summary, timed


class _Control(oracles.Responder):
    """PPO, which may be left untrained, and may hold back its table of immediate rewards."""

    def __init__(self, steps: int, is_trained: bool, has_rewards: bool) -> None:
        # An untrained network is new each time. It still takes steps, which fill that table.
        untrained = {} if is_trained else {"learning_rate": 0.0, "warm_start": False}
        self._ppo = oracles.make_oracle("ppo", steps=steps, **untrained)
        self._kept_tables = slice(None) if has_rewards else slice(-1)

    def respond(self, request: oracles.Request) -> oracles.Reply:
        reply = self._ppo.respond(request)
        return dataclasses.replace(reply, preferences=reply.preferences[self._kept_tables])


def control(
    steps: int, is_trained: bool, has_rewards: bool, game_options: Options = None, **arguments: Any
) -> dict[str, Any]:
    """A run of the default job with a control in place of PPO."""
    game = games.make(games.DEFAULT_JOB, game_options)
    oracle = _Control(steps, is_trained, has_rewards)
    return summary(*timed(partial(egta.solve, game, oracle=oracle, **arguments)))


def _frozen_ring() -> tuple[mfg_envs.Game, egta.Result]:
    game = games.make(games.LARGE_RING)
    return game, egta.fictitious_play(game, iterations=30)


def capture(oracle: str, oracle_options: dict[str, Any], seed: int) -> dict[str, Any]:
    """The share of the possible gain that one best response gets from a cold start."""
    game, crowd = _frozen_ring()
    learner = oracles.make_oracle(oracle, **oracle_options)
    reply, seconds = timed(partial(learner.best_response, game, crowd.mean_field, seed=seed))
    value = partial(truth.tabular_value, game, crowd.mean_field)
    gain = value(reply.policy) - value(crowd.policy[0])
    return {"capture": gain / crowd.regret, "steps_a_second": reply.env_steps / seconds}


def stock_speed(oracle: str, steps: int) -> dict[str, Any]:
    """The speed of Stable-Baselines3 with its own defaults, on one env of the same game."""
    from stable_baselines3 import DQN, PPO

    game, crowd = _frozen_ring()
    env = gymnasium.make(
        "mfg_envs/Game-v0", game=game, mean_field=crowd.mean_field, observation="one-hot"
    )
    model = {"ppo": PPO, "dqn": DQN}[oracle]("MlpPolicy", env, gamma=1, device="cpu", seed=0)
    _, seconds = timed(partial(model.learn, steps))
    return {"steps_a_second": model.num_timesteps / seconds}
