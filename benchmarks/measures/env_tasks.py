"""Gymnasium's own tasks, without a crowd: what one best response earns, and what stock SB3 does."""

from typing import Any, NamedTuple

import gymnasium
import stable_baselines3 as sb3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import mfg_envs
import oracles
from benchmarks.measures import env_truth, solving

EPISODES = 200
DOOR_KEY = "MiniGrid-DoorKey-5x5-v0"
HORIZONS = {
    "Taxi-v4": 30,
    "MountainCar-v0": 200,
    "Acrobot-v1": 200,
    "Pendulum-v1": 200,
    DOOR_KEY: 250,
}


class Tuned(NamedTuple):
    """An algorithm with the settings that RL Baselines3 Zoo 2.9.2 gives it in one env."""

    algorithm: Any
    steps: int
    settings: dict[str, Any]
    n_envs: int = 1


WIDE = {"batch_size": 128, "policy_kwargs": {"net_arch": [256, 256]}}
ZOO = {
    "MountainCar-v0": Tuned(
        sb3.DQN,
        120_000,
        {"learning_rate": 4e-3, "buffer_size": 10_000, "learning_starts": 1000, "gamma": 0.98}
        | {"target_update_interval": 600, "train_freq": 16, "gradient_steps": 8}
        | {"exploration_fraction": 0.2, "exploration_final_eps": 0.07, **WIDE},
    ),
    "Acrobot-v1": Tuned(
        sb3.DQN,
        100_000,
        {"learning_rate": 6.3e-4, "buffer_size": 50_000, "learning_starts": 0, "gamma": 0.99}
        | {"target_update_interval": 250, "train_freq": 4, "gradient_steps": -1}
        | {"exploration_fraction": 0.12, "exploration_final_eps": 0.1, **WIDE},
    ),
    "Pendulum-v1": Tuned(sb3.SAC, 20_000, {"learning_rate": 1e-3}),
    DOOR_KEY: Tuned(sb3.PPO, 100_000, {"n_steps": 128, "learning_rate": 2.5e-4}, n_envs=8),
}


def _door_key(wrapper: str) -> gymnasium.Env:
    import minigrid.wrappers

    return getattr(minigrid.wrappers, wrapper)(gymnasium.make(DOOR_KEY))


def respond(
    env: str, oracle: str, seed: int, steps: int, is_coupled: bool = False
) -> dict[str, Any]:
    """The mean return of one best response. In a coupled game, it can use no stored steps."""
    make = (lambda: _door_key("ImgObsWrapper")) if env == DOOR_KEY else env
    game = mfg_envs.EnvGame(make, horizon=HORIZONS[env])
    coupled = mfg_envs.EnvGame(make, horizon=HORIZONS[env], before_step=lambda *_: None)
    trained_in = coupled if is_coupled else game
    responder = oracles.make_oracle(oracle, steps=steps)
    reply, seconds = solving.timed(lambda: responder.best_response(trained_in, None, seed=seed))
    return {"return": env_truth.mean_return(game, reply.policy, None, EPISODES), "seconds": seconds}


def stock(env: str, seed: int, steps: int) -> dict[str, Any]:
    """The same for SB3 alone, which trains with the env's own time limit and plays with ours."""
    tuned = ZOO[env]

    def make() -> gymnasium.Env:
        return _door_key("FlatObsWrapper") if env == DOOR_KEY else gymnasium.make(env)

    envs: VecEnv = make_vec_env(make, tuned.n_envs, seed)
    played: VecEnv = make_vec_env(
        lambda: gymnasium.wrappers.TimeLimit(make(), HORIZONS[env]), 20, 10**6
    )
    if env == DOOR_KEY:
        envs = VecNormalize(envs)
        played = VecNormalize(played, training=False, norm_reward=False)
        played.obs_rms = envs.obs_rms
    model = tuned.algorithm("MlpPolicy", envs, seed=seed, device="cpu", **tuned.settings)
    _, seconds = solving.timed(lambda: model.learn(steps))
    return {"return": float(evaluate_policy(model, played, EPISODES)[0]), "seconds": seconds}
