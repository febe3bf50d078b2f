"""Each of these fails if the mechanism that it names is taken out."""

import numpy as np
import pytest
import torch
from scipy.special import softmax
from stable_baselines3.common.callbacks import BaseCallback

import egta
import mfg_envs
import oracles
from egta.solvers import surrogate
from egta.solvers.base import Problem
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.kernel import Kernel
from tests.support.particle_games import Ring, actions_of


class Recorder(BaseCallback):
    def __init__(self):
        super().__init__()
        self.steps, self.first_heads = [], []

    def _on_training_start(self):
        if head := getattr(self.model.policy, "action_net", None):
            self.first_heads.append(head.weight.detach().clone())

    def _on_step(self):
        self.steps.append([self.locals[name].copy() for name in ("new_obs", "rewards")])
        return True


@pytest.mark.parametrize("name", ["ppo", "dqn"])
@pytest.mark.parametrize("observation", ["crowd-aware", "one-hot"])
def test_a_learner_knows_the_transitions_only_through_its_steps(name, observation, monkeypatch):
    """Two games differ in their transition matrix, and both are made to take the first's steps."""
    games = [mfg_envs.make_game("beach-bar-1d", size=9, horizon=6, noise=p) for p in (0.1, 0.9)]
    crowd = egta.fictitious_play(games[0], iterations=2).mean_field
    kernel, sample = CheckedGame(games[0]).fixed_kernels[0][0], Kernel.sample
    monkeypatch.setattr(Kernel, "sample", lambda _, *draws: sample(kernel, *draws))
    seen, exact = [], []
    for game in games:
        options = {"steps": 3000, "observation": observation, "callback": (log := Recorder())}
        reply = oracles.make_oracle(name, **options).best_response(game, crowd)
        seen.append([log.steps, reply.policy, reply.preferences])
        exact.append(oracles.make_oracle("exact").best_response(game, crowd).preferences)
    assert len(seen[0][0]) > 6
    np.testing.assert_equal(*seen)
    assert not np.allclose(*exact, atol=0.1)  # so values from dynamic programming would show


def test_a_warm_start_halves_ppos_logits():
    oracle = oracles.make_oracle("ppo", steps=500, callback=(log := Recorder()))
    game = mfg_envs.make_game("beach-bar-1d", size=6, horizon=4)
    oracle.best_response(game, None)
    trained = log.model.policy.action_net.weight.detach().clone()
    oracle.best_response(game, None)
    assert torch.equal(log.first_heads[1], trained / 2)


class Prefers(oracles.Responder):
    """Its network's outputs are these, whatever it sees."""

    outputs = np.array([0.0, 30.0, 10.0])

    def respond(self, request):
        inputs = CheckedParticleGame(request.game).observation_size
        return oracles.Reply(
            oracles.Network([(np.zeros((3, inputs)), self.outputs)], output="argmax")
        )


def test_a_particle_game_with_discrete_actions_gets_a_soft_strategy():
    options = {"oracle": Prefers(), "simulator": egta.make_simulator("sampled", players=100)}
    game = Ring(6, 2)
    _, greedy, soft = egta.solve(game, iterations=1, **options).policy[0].strategies
    actions = actions_of(soft, game, 0, np.zeros((20_000, 1)), np.random.default_rng(0))
    expected = softmax(Prefers.outputs / Prefers.outputs.std())
    np.testing.assert_allclose(np.bincount(actions) / 20_000, expected, atol=0.01)
    assert greedy.output == "argmax"
    assert egta.solve(game, iterations=1, loop="paper", **options).history[1]["strategies"] == [2]


def test_the_control_variate_keeps_a_small_simulations_noise_out_of_the_solution():
    """Two constant actions share the equilibrium, and 25 players alone would misplace it."""
    game = mfg_envs.make_game("linear-quadratic", dim=1, horizon=4, start_deviation=2, noise=2)
    regrets = []
    for seed in range(5):
        simulator = egta.make_simulator("sampled", players=400)
        empirical = simulator.empirical_game(CheckedParticleGame(game), seed)
        for action in (-1.0, 3.0):
            empirical.add(0, oracles.Network([(np.zeros((1, 7)), [action])]))
        previous = np.array([0.5, 0.5])
        for _ in range(3):
            problem = Problem(empirical, previous, np.ones(2, dtype=bool))
            previous = surrogate.SurrogateSolver().solve(problem).weights
        assert previous.min() > 0.05
        regrets.append(empirical.simplices.regret(previous, empirical.utilities(previous)))
    assert max(regrets) < 1e-3
