"""The learners themselves, with continuous actions. No planner helps them here."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

import oracles
from mfg_envs.core.policy import pure
from oracles.deep.training import prevent_saturation
from tests.support.helpers import on_most_seeds
from tests.support.particle_games import at_random, played_by, walk


def mean_return(game, reply):
    return played_by(game, [pure(reply.policy)], 1000).rewards.sum(axis=1).mean()


def test_ppo_finds_a_goal_that_pays_only_at_the_end():
    """Players who act at random reach it three times in a thousand."""
    game = walk(
        horizon=10,
        start=lambda n, rng, i: rng.normal(0, 0.1, (n, 1)),
        reward=lambda t, x, a, crowd, i: np.zeros(len(x)),
        move=lambda t, x, a, crowd, rng, i: x + 0.2 * a,
        final_reward=lambda x, crowd, i: x[:, 0] > 1,
    )

    def finds_it(seed):
        reply = oracles.make_oracle("ppo", steps=50_000).best_response(game, None, seed=seed)
        return mean_return(game, reply) > 0.9

    assert on_most_seeds(finds_it)


def test_ppo_resolves_an_action_near_its_bound():
    """The best action is 0.03. With noise of 0.37, PPO ends beyond the bound, where it sticks."""
    game = walk(
        horizon=2,
        action_space=Box(0.001, 1, (1,)),
        reward=lambda t, x, a, crowd, i: np.log(a[:, 0]) - a[:, 0] / 0.03 + 5 * x[:, 0],
        move=lambda t, x, a, crowd, rng, i: rng.normal(size=x.shape),
    )

    def is_close(seed):
        oracle = oracles.make_oracle("ppo", steps=10_000, n_envs=100, n_steps=10)
        crowd = None
        for k in range(10):
            policy = oracle.best_response(game, crowd, seed=seed + 3 * k).policy
            crowd = played_by(game, [pure(policy)], 1000)
        return np.abs(crowd.actions - 0.03).mean() < 0.015

    assert on_most_seeds(is_close)


@pytest.mark.parametrize(
    ("options", "is_mirrored"),
    [({}, True), ({"policy_kwargs": {"log_std_init": -1}}, False)],
)
def test_players_come_in_mirrored_pairs_unless_the_user_chooses_the_noise(options, is_mirrored):
    steps = []

    def record(names, _):
        steps.append(names["actions"] - names["actions"].mean())
        return True

    game = walk(start=lambda n, rng, i: np.zeros((n, 1)), reward=lambda t, x, *_: x[:, 0] > 1.9)
    oracle = oracles.make_oracle("ppo", steps=60, n_envs=10, callback=record, **options)
    oracle.best_response(game, None)
    noise = steps[0]
    assert np.allclose(noise[:5], -noise[5:], atol=1e-5) == is_mirrored


def test_the_noise_falls_within_a_response_and_from_one_to_the_next_down_to_a_floor():
    game = walk(horizon=2)
    crowd = at_random(game, 50)
    oracle = oracles.make_oracle("ppo", steps=40, n_envs=10, n_steps=2)
    noises = []
    for _ in range(15):
        curves = oracle.best_response(game, crowd).curves
        noises.append([point["train/std"] for _, point in curves])
    first = np.maximum(0.7 ** np.arange(15), 0.01)
    assert np.allclose(noises, np.outer(first, [1, 0.3**0.5]), rtol=1e-5)

    networks = {k: a for k, a in oracle.memories[0].items() if k.startswith("network/")}
    taken_over = oracle.respond(oracles.Request(game, crowd, memory=networks))
    assert taken_over.curves[0][1]["train/std"] == pytest.approx(0.7**7)

    forgetful = oracles.make_oracle("ppo", steps=40, n_envs=10, n_steps=2, warm_start=False)
    replies = [forgetful.best_response(game, crowd) for _ in range(2)]
    assert replies[1].curves[0][1]["train/std"] == 1  # a new network must explore


def test_td3_comes_back_from_a_bound_at_which_its_tanh_is_flat():
    game = walk(reward=lambda t, x, a, crowd, i: -(a[:, 0] ** 2))

    def saturate(names, _):
        model = names["self"]
        if model.num_timesteps == model.n_envs:
            model.actor.mu[-2].bias.data += 12
        return True

    def recovers(seed):
        oracle = oracles.make_oracle("td3", steps=20_000, n_envs=50, callback=saturate)
        return mean_return(game, oracle.best_response(game, None, seed=seed)) > -0.5  # stuck: -3

    assert on_most_seeds(recovers)


def test_the_guard_against_saturation_changes_only_gradients_that_point_back():
    class Model:
        policy = torch.nn.Module()
        policy.actor = torch.nn.Module()
        policy.actor.mu = torch.nn.Sequential(torch.nn.Tanh())

    prevent_saturation(Model)
    inputs = torch.tensor([3.0, 3.0], requires_grad=True)
    actions = Model.policy.actor.mu(inputs)
    actions.backward(torch.tensor([1.0, -1.0]))
    assert actions.tolist() == pytest.approx([np.tanh(3)] * 2)
    assert inputs.grad.tolist() == pytest.approx([1, np.tanh(3) ** 2 - 1], abs=1e-6)


def test_ppo_comes_back_from_beyond_a_bound_where_all_its_actions_are_clipped():
    game = walk(reward=lambda t, x, a, crowd, i: -(a[:, 0] ** 2))

    def push_out(names, _):
        model = names["self"]
        if model.num_timesteps == model.n_envs:
            model.policy.action_net.bias.data += 6
        return True

    def recovers(seed):
        oracle = oracles.make_oracle("ppo", steps=30_000, n_envs=100, n_steps=3, callback=push_out)
        return mean_return(game, oracle.best_response(game, None, seed=seed)) > -0.5  # stuck: -3

    assert on_most_seeds(recovers)
