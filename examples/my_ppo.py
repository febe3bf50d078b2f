"""PPO in the style of CleanRL, as an oracle for particle games with continuous actions.

mfg-egta train --game linear-quadratic --oracle examples.my_ppo:MyPPO
"""

import numpy as np
import torch
from torch import nn

import oracles


def _mlp(inputs: int, outputs: int) -> nn.Module:
    hidden = [nn.Linear(inputs, 64), nn.LayerNorm(64), nn.GELU(), nn.Linear(64, 64), nn.GELU()]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


class ActorCritic(nn.Module):
    """A Gaussian actor and a critic. `predict` makes it a strategy."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.sizes = inputs, outputs
        self.actor = _mlp(inputs, outputs)
        self.critic = _mlp(inputs, 1)

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        """Return the mean action, since a best response needs no noise, and no memory."""
        with torch.no_grad():
            return self.actor(torch.as_tensor(observation, dtype=torch.float32)).numpy(), None

    # With these two methods, a run folder can keep it.
    def arrays(self) -> dict[str, np.ndarray]:
        weights = {name: tensor.numpy() for name, tensor in self.state_dict().items()}
        return {"sizes": np.array(self.sizes), **weights}

    @classmethod
    def from_arrays(cls, arrays) -> "ActorCritic":
        model = cls(*arrays["sizes"].tolist())
        model.load_state_dict({name: torch.tensor(arrays[name]) for name in model.state_dict()})
        return model


class MyPPO(oracles.Responder):
    """Each update plays one episode in each of `n_envs` envs."""

    def __init__(self, n_envs: int = 250, learning_rate: float = 0.003, noise: float = 0.5) -> None:
        self.n_envs = n_envs
        self.learning_rate = learning_rate
        self.noise = noise

    def respond(self, request: oracles.Request) -> oracles.Reply:
        torch.manual_seed(request.seed)
        envs = request.make_envs(self.n_envs)
        if request.memory:  # a warm start, from the last reply's network
            model = ActorCritic.from_arrays(request.memory)
        else:
            model = ActorCritic(
                *envs.single_observation_space.shape, *envs.single_action_space.shape
            )
        optimizer = torch.optim.Adam(model.parameters())

        budget = request.budget(least=50_000, most=200_000)
        steps_per_update = self.n_envs * request.game.horizon
        updates = max(budget // steps_per_update, 1)
        curves = []
        for update in range(updates):
            optimizer.param_groups[0]["lr"] = self.learning_rate * (1 - update / updates)
            observations, actions, returns = self._play(model, envs, request, update)
            self._train(model, optimizer, observations, actions, returns)
            mean_return = returns[: self.n_envs].mean().item()
            curves.append(((update + 1) * steps_per_update, {"rollout/ep_rew_mean": mean_return}))
        steps = updates * steps_per_update
        return oracles.Reply(model, steps, curves, memory=model.arrays(), budget=budget)

    @torch.no_grad()
    def _play(self, model, envs, request, update):
        """Return the observations, the actions and the returns-to-go, with a row for each step."""
        observation, _ = envs.reset(seed=request.seed + update)
        observations, actions, rewards = [], [], []
        for _ in range(request.game.horizon):
            observations.append(torch.as_tensor(observation, dtype=torch.float32))
            actions.append(torch.normal(model.actor(observations[-1]), self.noise))
            observation, reward, *_ = envs.step(actions[-1].numpy())
            rewards.append(torch.as_tensor(reward, dtype=torch.float32))
        for t in reversed(range(len(rewards) - 1)):
            rewards[t] += request.discount * rewards[t + 1]
        return torch.cat(observations), torch.cat(actions), torch.cat(rewards)

    def _train(self, model, optimizer, observations, actions, returns):
        """Four epochs of the clipped surrogate objective."""

        def log_probs(rows):
            policy = torch.distributions.Normal(model.actor(observations[rows]), self.noise)
            return policy.log_prob(actions[rows]).sum(dim=1)

        with torch.no_grad():
            old_log_probs = log_probs(slice(None))
            advantages = returns - model.critic(observations)[:, 0]
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        for _ in range(4):
            for rows in torch.randperm(len(returns)).split(500):
                ratio = (log_probs(rows) - old_log_probs[rows]).exp()
                gain = torch.min(ratio * advantages[rows], ratio.clamp(0.8, 1.2) * advantages[rows])
                value_loss = (model.critic(observations[rows])[:, 0] - returns[rows]).square()
                optimizer.zero_grad()
                (value_loss - gain).mean().backward()
                optimizer.step()
