"""MiniGrid's LavaGap, seen through each player's partial image. It needs: pip install minigrid

mfg-egta train --game examples.lava_gap:make
"""

import gymnasium
import numpy as np
from minigrid.wrappers import ImgObsWrapper

import mfg_envs


def make(size=5, horizon=20, cost=0.05):
    """A step costs `cost` times the share of all players who are in the same cell."""

    def cells(features):
        return (features @ [1, size]).astype(int)

    def reward(t, features, actions, rewards, crowd, population):
        shares = np.bincount(cells(crowd.states[0]), crowd.weights[0], size * size)
        return rewards - cost * shares[cells(features)]

    return mfg_envs.EnvGame(
        lambda: ImgObsWrapper(gymnasium.make(f"MiniGrid-LavaGapS{size}-v0")),
        horizon=horizon,
        features=lambda env, image: env.unwrapped.agent_pos,  # which the player does not see
        reward=reward,
        state_names=["x", "y"],
    )
