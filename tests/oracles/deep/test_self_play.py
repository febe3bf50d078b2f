"""Self-play in particle games. That of an EnvGame is in test_env_backend."""

import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib import TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C

import egta
import mfg_envs
import oracles
from mfg_envs.core.policy import pure
from mfg_envs.kinds import read_game
from mfg_envs.particles.frozen import FrozenParticleGame, uniform_play
from mfg_envs.particles.task import ParticleTask
from oracles.policies import as_strategy
from tests.support.helpers import on_most_seeds, timeless
from tests.support.particle_games import Lock, played_by, walk


def mean_action(crowd, population=0):
    return crowd.weights[population] @ crowd.actions[population]


def contrarian():
    """The best action is 0.6 less the mean action, so the equilibrium is 0.3."""
    return walk(
        horizon=1, reward=lambda t, x, a, crowd, i: -((a - 0.6 + mean_action(crowd)) ** 2)[:, 0]
    )


def two_roads():
    """Road 1 pays 0.25 less its share, so a quarter take it at the equilibrium."""
    return walk(
        horizon=1,
        action_space=spaces.Discrete(2),
        reward=lambda t, x, a, crowd, i: a * (0.25 - mean_action(crowd)),
        move=lambda t, x, *_: x,
    )


@pytest.mark.parametrize(
    ("game", "best_response", "equilibrium"), [(contrarian(), 0.6, 0.3), (two_roads(), 0, 0.25)]
)
def test_it_finds_the_equilibrium_while_the_best_response_meets_the_frozen_crowd(
    game, best_response, equilibrium
):
    frozen = FrozenParticleGame.checked(read_game(game), None)

    def works(seed):
        oracle = oracles.make_oracle("ppo", steps=8000, n_envs=200, n_steps=2, self_play=0.5)
        memory = {}
        for k in range(3):
            request = oracles.Request(game, seed=3 * seed + k, memory=memory, wants_self_play=True)
            reply = oracle.respond(request)
            memory = reply.memory
        strategies = [as_strategy(p, frozen, 0) for p in (reply.policy, *reply.strategies)]
        means = [played_by(game, [pure(s)], 4000).actions.mean() for s in strategies]
        return means == pytest.approx([best_response, equilibrium], abs=0.08)

    assert on_most_seeds(works)


@pytest.mark.parametrize("is_paired", [False, True])
def test_the_players_replace_only_their_population_and_each_scenario_has_its_own(is_paired):
    game = walk(
        n_populations=2,
        shock=lambda t, last, rng: rng.normal(size=1),
        signals=lambda t, crowd: [crowd.mean(0)[0], crowd.mean(1)[0]],
        reward=lambda t, x, a, crowd, i: np.full(
            len(x), mean_action(crowd, 1)[0] + 10 * crowd.mean(0)[0] + 100 * crowd.shock[0]
        ),
    )
    checked = read_game(game)
    frozen = FrozenParticleGame(checked, uniform_play(checked, 400, 8))
    batch = ParticleTask(game, frozen.mean_field, 1, None)
    batch.is_own_crowd = True
    batch.is_paired = is_paired
    rng = np.random.default_rng(0)
    players = batch.start(200, rng)
    actions = rng.uniform(-1, 1, (200, 1))
    after, rewards = batch.step(0, players, actions, rng)

    assert len(set(players.scenarios)) == 3  # so that each crowd has 64 players or more
    for scenario in set(players.scenarios):
        rows = players.scenarios == scenario
        others = frozen.scenarios.states[scenario, 0, :, :, 0].mean(axis=1)
        shock = frozen.scenarios.shocks[scenario, 0, 0]
        assert rewards[rows] == pytest.approx(actions[rows].mean() + 10 * others[0] + 100 * shock)
        assert after.signals[rows][0, -2:] == pytest.approx([others[1], after.states[rows].mean()])
    luck = after.states - players.states - actions
    assert np.allclose(luck[:100], luck[100:]) == is_paired


def tiny(algorithm="stable_baselines3:PPO", **options):
    oracle = oracles.SB3Oracle(algorithm, steps=400, n_envs=10, n_steps=3, **options)
    return {
        "oracle": oracle,
        "simulator": egta.make_simulator("sampled", players=40, planner=False),
    }


@pytest.mark.parametrize(
    ("algorithm", "game"),
    [(A2C, walk()), (TRPO, walk()), (RecurrentPPO, walk()), (MaskablePPO, Lock())],
)
def test_any_on_policy_algorithm_adds_a_strategy_by_self_play(algorithm, game):
    with_it, without = (
        egta.solve(game, iterations=1, **tiny(algorithm, self_play=share)).history[-1]
        for share in (0.5, 0)
    )
    assert with_it["strategies"][0] == without["strategies"][0] + 1
    assert with_it["env_steps"] <= 800


def test_a_particle_game_with_discrete_actions_has_no_self_play_by_default():
    usual, without = (
        egta.solve(Lock(), iterations=1, **tiny(self_play=share)).history[-1] for share in (None, 0)
    )
    assert usual["weights"] == without["weights"]


def test_the_papers_loop_has_no_self_play():
    row = egta.solve(walk(), iterations=1, loop="paper", **tiny()).history[-1]
    assert row["strategies"] == [2]
    with pytest.warns(UserWarning, match="self_play has no effect"):
        egta.solve(walk(), iterations=0, loop="paper", **tiny(self_play=0.5))


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize(
    "game",
    [
        mfg_envs.make_game("linear-quadratic", horizon=2, shock=1),
        mfg_envs.make_game("chasing-continuous", horizon=2),
    ],
)
def test_an_extended_run_makes_the_same_choices(game, tmp_path):
    def train(name, iterations):
        oracle = {"name": "ppo", "steps": 400}
        simulator = {"players": 40, "planner": False}
        if game.n_populations == 1:
            simulator["scenarios"] = 4
        return egta.train(
            tmp_path / name, game=game, oracle=oracle, simulator=simulator, iterations=iterations
        )

    train("extended", 1)
    extended = train("extended", 2)
    assert extended.history[-1]["strategies"] == [5] * game.n_populations
    assert timeless(extended.history) == timeless(train("whole", 2).history)
