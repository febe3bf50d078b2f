"""Training a master policy: one network for all populations, which observes their distributions.

Both learners play against the mean fields that the network itself induces from new starts, which
come from the exact forward equation. A reply is one round of that, and its policy is the network.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from mfg_envs.core.policy import Network
from mfg_envs.kinds import AnyGame
from mfg_envs.tabular.closed_loop import ClosedLoop, Starts
from mfg_envs.tabular.frozen import FrozenGame
from mfg_envs.validation import InputError, warn
from oracles.base import NETWORK, Reply, Request, Responder, entries_under
from oracles.deep import defaults
from oracles.deep.baselines import SelfPlayLearner
from oracles.deep.learner import SELF_PLAY, Learner, annealed, self_play_trainer
from oracles.deep.oracle import SB3Oracle
from oracles.deep.policy import sb3_scope
from oracles.exact import ExactOracle, action_values

_DECAY = 0.9  # of the learning rate and of exploration, from one round to the next
_STEPS = 100_000  # of a round, unless the oracle has its own
_PLAYERS_FOR_EACH_START = 32
# A round of the exact gradient.
_UPDATES = 120
_TIMES = 100  # the starts of an update, times the horizon
_BATCH_SIZE = 1024
_WIDTHS = (64, 64, 64)
_LEARNING_RATE = 1e-2
_BARRIER = 0.01


def master_learner(oracle: Responder, loop: ClosedLoop, starts: Starts) -> Responder:
    if isinstance(oracle, ExactOracle):
        return ExactGradient(loop, starts)
    if not isinstance(oracle, SB3Oracle) or not defaults.can_imitate(oracle.learner.algorithm):
        raise InputError(
            "a master policy needs the oracle exact, or an on-policy one without a memory, such "
            "as ppo: its mean fields change with each update"
        )
    return OnPolicyMaster(oracle, loop, starts)


def _actor_of(policy: Any) -> Network:
    """Copy the actor of an SB3 policy."""
    extractor = policy.pi_features_extractor
    is_flat = type(extractor).__name__ == "FlattenExtractor"
    hidden = policy.mlp_extractor.policy_net
    if not (is_flat and len(hidden)):
        raise InputError("a master policy needs SB3's MlpPolicy, with at least one hidden layer")
    head = torch.nn.utils.skip_init(torch.nn.Linear, *policy.action_net.weight.T.shape)
    head.load_state_dict(policy.action_net.state_dict())  # without the hook that masks it
    return Network.from_torch(hidden, head.to(policy.device), output="softmax")


class OnPolicyMaster(SelfPlayLearner):
    """Self-play in a batched env that holds several mean fields, which each rollout draws anew."""

    def __init__(self, oracle: SB3Oracle, loop: ClosedLoop, starts: Starts) -> None:
        super().__init__(oracle)
        if oracle.learner.observation == "one-hot":
            warn("oracle.observation has no effect: a master policy observes the population")
        self.can_run_in_worker = False  # there is one network, so nothing to share out
        self._loop = loop
        self._starts = starts
        learner = self._learner
        game = loop.game.definition
        self._steps = learner.steps if isinstance(learner.steps, int) else _STEPS
        n_envs, hyperparameters = defaults.for_master(
            learner.algorithm, game, self._steps, learner.n_envs, learner.hyperparameters
        )
        learner = replace(learner, observation="population", is_self_play=True)
        self._learner: Learner = replace(learner, n_envs=n_envs, hyperparameters=hyperparameters)

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any]:
        with self._learner.trainer(Request(game), self._steps, self._steps, {}) as trainer:
            _actor_of(trainer.model.policy)  # which refuses another kind of network
            return trainer.hyperparameters

    def respond(self, request: Request) -> Reply:
        rng = np.random.default_rng(request.seed)
        with self_play_trainer(self._learner, request, self._steps, self._steps, _DECAY) as trainer:
            model: Any = trainer.model
            task: Any = trainer.envs.task
            count = math.ceil(model.n_envs / _PLAYERS_FOR_EACH_START / task.game.n_populations)

            def begin_episodes() -> None:
                starts = self._starts.for_training(count, rng)
                task.freeze_many(list(self._loop.play(_actor_of(model.policy), starts)))
                model._last_obs = model.env.reset()

            curves = trainer.train(begin_episodes)
            network = _actor_of(model.policy)
        return trainer.reply(network, curves, trainer.memory(SELF_PLAY))


@dataclass(eq=False)
class ExactGradient(Responder):
    """The policy gradient with exact Q-values, as in MFAX's structural policy gradient.

    The gradient of a softmax vanishes once an action's probability has. A log barrier (Agarwal et
    al., 2021) keeps every action alive, since it may become the best when the crowd has changed.
    """

    _loop: ClosedLoop
    _starts: Starts
    label = "exact"
    can_run_in_worker = False

    def respond(self, request: Request) -> Reply:
        rng = np.random.default_rng(request.seed)
        saved = entries_under(NETWORK, request.memory)
        rounds = int(saved.pop("rounds", 0))
        share = annealed(rounds, _DECAY)
        count = math.ceil(_TIMES / self._loop.game.horizon)
        with sb3_scope(1):
            torch.manual_seed(request.seed)
            actor = self._new_actor()
            if saved:
                actor.load_state_dict({name: torch.tensor(w) for name, w in saved.items()})
            optimizer = torch.optim.Adam(actor.parameters(), _LEARNING_RATE * share, fused=True)
            schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, _UPDATES)
            for _ in range(_UPDATES):
                network = Network.from_torch(actor, output="softmax")
                games = list(self._loop.play(network, self._starts.for_training(count, rng)))
                observations, advantages = self._batch(games, rng)
                is_allowed = advantages.isfinite()
                advantages = advantages.where(is_allowed, 0)
                advantages /= advantages[is_allowed].square().mean().sqrt() + 1e-30
                logs = actor(observations).where(is_allowed, -1e9).log_softmax(dim=1)
                gain = (logs.exp() * advantages).sum(dim=1).mean()
                loss = -gain - _BARRIER * share * logs[is_allowed].mean()
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                schedule.step()
            network = Network.from_torch(actor, output="softmax")
        memory = {NETWORK + name: w.numpy() for name, w in actor.state_dict().items()}
        return Reply(network, memory=memory | {NETWORK + "rounds": np.array(rounds + 1)})

    def _new_actor(self) -> torch.nn.Sequential:
        layers: list[Any] = []
        for sizes in pairwise([self._loop.n_inputs, *_WIDTHS, self._loop.game.n_actions]):
            layers += [torch.nn.Linear(*sizes), torch.nn.ReLU()]
        return torch.nn.Sequential(*layers[:-1])

    def _batch(
        self, games: list[FrozenGame], rng: np.random.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Draw players from the crowds, and return their observations and each action's advantage.

        An advantage is discounted to time 0. That of a forbidden action is -inf.
        """
        game = self._loop.game
        populations = range(game.n_populations)
        q = np.array([[action_values(f, i, f.policy[i]) for i in populations] for f in games])
        policies = np.array([frozen.policy for frozen in games])
        shares = np.array([frozen.mean_field.states for frozen in games])
        size = math.ceil(_BATCH_SIZE / game.horizon)
        observations = []
        advantages = []
        for t in range(game.horizon):
            now = shares[:, :, t]
            quantiles = (np.arange(size) + rng.random()) / size * now.sum()  # a stratified sample
            k, i, x = np.unravel_index(np.searchsorted(now.cumsum()[:-1], quantiles), now.shape)
            observations.append(self._loop.observe(t, now, k, i, x))
            values = (policies[k, i, t, x] * q[k, i, t, x]).sum(axis=1, keepdims=True)
            gains = game.discounts[t] * (q[k, i, t, x] - values)
            is_allowed = True if game.allowed is None else game.allowed[i, t, x]
            advantages.append(np.where(is_allowed, gains, -np.inf))
        return torch.tensor(np.vstack(observations)), torch.tensor(np.vstack(advantages)).float()
