"""A crowd and an obstacle: mfg-egta train --game examples.crowd_motion:CrowdMotion --oracle planner

After Ruthotto, Osher, Li, Nurbekyan and Fung (2020), "A machine learning framework for solving
high-dimensional mean field game and mean field control problems".
"""

import numpy as np
from gymnasium.spaces import Box

import mfg_envs


class CrowdMotion(mfg_envs.ParticleGame):
    """Walkers cross a square to a target. They avoid an obstacle in its middle, and each other."""

    def __init__(
        self,
        horizon=16,
        half_width=5.0,
        origin=(0.0, 3.0),
        start_std=0.4,
        target=(0.0, -3.0),
        speed=0.75,
        max_action=1.0,
        noise=0.06,
        obstacle_cost=8.0,
        obstacle_shape=(0.5, 1.0),
        move_cost=1.0,
        crowd_aversion=0.3,
        bandwidth=0.3,
        density_floor=0.01,
        target_cost=4.0,
        target_radius=0.5,
    ):
        super().__init__(
            horizon=horizon,
            state_space=Box(-half_width, half_width, (2,)),
            action_space=Box(-max_action, max_action, (2,)),
            final_reward=self.arrival,
            landmarks=[target],
            state_names=["x", "y"],
            action_names=["velocity along x", "velocity along y"],
            outcomes=self.progress,
        )
        self.half_width = half_width
        self.origin = origin
        self.start_std = start_std
        self.target = target
        self.speed = speed
        self.noise = noise
        self.obstacle_cost = obstacle_cost
        self.obstacle_shape = obstacle_shape
        self.move_cost = move_cost
        self.crowd_aversion = crowd_aversion
        self.bandwidth = bandwidth
        self.density_floor = density_floor
        self.target_cost = target_cost
        self.target_radius = target_radius

    def start(self, players, rng, population):
        states = rng.normal(self.origin, self.start_std, (players, 2))
        return states.clip(-self.half_width, self.half_width)

    def reward(self, t, states, actions, crowd, population):
        obstacle = self.obstacle_cost * np.exp(-(states**2 @ self.obstacle_shape))
        effort = self.move_cost * np.einsum("nd,nd->n", actions, actions)
        density = crowd.density(states, self.bandwidth)
        return -obstacle - effort - self.crowd_aversion * np.log(density + self.density_floor)

    def move(self, t, states, actions, crowd, rng, population):
        moved = states + self.speed * actions + rng.normal(0, self.noise, states.shape)
        return moved.clip(-self.half_width, self.half_width)

    def progress(self, t, crowd):
        distances = np.linalg.norm(crowd.states[0] - self.target, axis=1)
        speeds = self.speed * np.linalg.norm(crowd.actions[0], axis=1)
        return {
            "mean distance to the target": crowd.weights[0] @ distances,
            "mean speed": crowd.weights[0] @ speeds,
        }

    def arrival(self, states, crowd, population):
        squared_distance = ((states - self.target) ** 2).sum(axis=1)
        return -self.target_cost * np.sqrt(self.target_radius**2 + squared_distance)
