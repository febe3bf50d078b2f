"""Your own SB3 training loop on the batched env: python examples/own_training.py"""

import gymnasium
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy

import egta
import mfg_envs
from oracles import BatchedVecEnv

game = mfg_envs.make_game("beach-bar-1d", size=20, horizon=10)
score = egta.evaluate(game, game.uniform_policy())
envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=200, game=game, mean_field=score.mean_field)

learning = BatchedVecEnv(envs, centre_rewards=True)
model = PPO("MlpPolicy", learning, n_steps=10, batch_size=500, gamma=1, learning_rate=3e-3, seed=0)
model.learn(30_000)

earned, _ = evaluate_policy(model, BatchedVecEnv(envs), n_eval_episodes=2000, warn=False)
crowds, best = score.values[0], score.values[0] + score.regret
print(f"the crowd earns {crowds:.2f}, PPO {earned:.2f}, and a best response {best:.2f}")
