"""A2C and QR-DQN as oracles: python examples/other_algorithms.py (needs the extra `contrib`)."""

from sb3_contrib import QRDQN
from stable_baselines3 import A2C

import egta
import mfg_envs
from oracles import SB3Oracle

game = mfg_envs.make_game("beach-bar-1d", size=20, horizon=10)
for name, oracle in {
    "A2C": SB3Oracle(A2C, steps=30_000),
    "QR-DQN": SB3Oracle(QRDQN, steps=30_000, policy_kwargs={"n_quantiles": 8}),
}.items():
    result = egta.solve(game, oracle=oracle, iterations=6, seed=0)
    print(f"{name}: regret {result.history[0]['regret']:.3f} -> {result.regret:.3f}")
