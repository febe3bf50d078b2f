from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from scipy import sparse

import egta
import mfg_envs
import oracles
from examples import sis
from examples.own_reward import HappyHour
from mfg_envs.tabular.checked import CheckedGame
from tests.support.helpers import RandomGame, on_most_seeds, random_policy, tiny
from tests.support.tabular_games import Copy


def path_of(game):
    empirical = egta.make_simulator("exact").empirical_game(CheckedGame(game))
    return type(getattr(empirical, "_features", empirical)).__name__


def test_the_path_is_picked_by_whether_transitions_read_the_crowd():
    class RareJam(RandomGame):
        def transition(self, t, crowd, population):
            jammed = t == 2 and population == 1 and crowd[0, 0, 0] > 0.999
            return self.moves[int(jammed), population, t]

    class Swallows(RandomGame):
        def transition(self, t, crowd, population):
            try:
                return self.moves[int(np.asarray(crowd).max() > 0.9), population, t]
            except Exception:
                return self.moves[0, population, t]

    assert (
        path_of(RandomGame(coupled=False)) == path_of(Copy(tiny("chasing"))) == "OccupancyFeatures"
    )
    for game in (RandomGame(coupled=True), RareJam(False), Swallows(False), sis.make()):
        assert path_of(game) == "CoupledEmpiricalGame"


def test_a_copy_of_a_built_in_game_scores_and_solves_the_same():
    game = tiny("chasing")
    policy = random_policy(game)
    assert egta.evaluate(Copy(game), policy).regret == pytest.approx(
        egta.evaluate(game, policy).regret
    )
    ours, theirs = (egta.reference_equilibrium(g, tolerance=1e-8) for g in (game, Copy(game)))
    np.testing.assert_allclose(ours.mean_field.states, theirs.mean_field.states, atol=1e-5)


@pytest.mark.parametrize("solver", ["fp", "rd", "regularized-rd", "surrogate-rd", "newton"])
@pytest.mark.parametrize("coupled", [True, False])
def test_every_solver_works_and_reports_the_true_regret(solver, coupled):
    game = RandomGame(coupled)
    options = {"steps": 60} if solver in ("fp", "rd") else {}
    result = egta.solve(game, solver=egta.make_solver(solver, **options), iterations=8)
    assert result.regret == pytest.approx(egta.evaluate(game, result.policy).regret, abs=1e-10)
    assert result.regret < 0.15 * result.history[0]["regret"]


def test_newton_solves_the_epidemic_though_it_is_not_monotone():
    result = egta.solve(sis.make(horizon=10), solver="newton", iterations=30, tolerance=1e-6)
    assert result.regret <= 1e-6
    assert max(row["empirical_regret"] for row in result.history) <= 1e-8


@pytest.mark.parametrize("name", ["ppo", "dqn"])
def test_deep_oracles_learn_a_game_without_a_grid(name):
    oracle = oracles.make_oracle(name, steps=60_000)
    assert on_most_seeds(
        lambda seed: (
            egta.solve(sis.make(), oracle=oracle, iterations=1, seed=seed).history[1]["capture"]
            > 0.8
        )
    )


def broken(method, change):
    class Broken(RandomGame):
        pass

    def replacement(self, t, crowd, population):
        table = np.array(getattr(RandomGame, method)(self, t, crowd, population))
        return change(table) if t == 1 else table

    setattr(Broken, method, replacement)
    return Broken(coupled=False)


def with_entry(value, to_sparse=False):
    def change(table):
        table[2, 1] = value
        return sparse.csr_array(table.reshape(6, 3)) if to_sparse else table

    return change


@pytest.mark.parametrize(
    ("method", "change", "message"),
    [
        ("transition", with_entry(0.2), "state 2, action 1 sums to 0.6"),
        ("transition", with_entry(0.2, True), "state 2, action 1 sums to 0.6"),
        ("transition", with_entry([1.5, -0.5, 0]), "state 2, action 1 has a negative"),
        ("transition", with_entry(np.nan, True), "state 2, action 1 has a NaN"),
        ("transition", lambda p: p[:, 0], r"has shape \(3, 3\)"),
        ("reward", with_entry(np.nan), "state 2, action 1 is NaN"),
        ("reward", lambda r: r.T, r"has shape \(2, 3\)"),
    ],
)
def test_check_game_names_the_place(method, change, message):
    with pytest.raises(ValueError, match=f"{method} at time 1, population 0.*{message}"):
        mfg_envs.check_game(broken(method, change))


def test_a_game_cannot_change_the_crowd():
    class Meddles(RandomGame):
        def reward(self, t, crowd, population):
            crowd += 1

    with pytest.raises(ValueError, match="read-only"):
        mfg_envs.check_game(Meddles(False))


def test_an_mfglib_style_environment_is_flattened_in_row_major_order():
    rewards = torch.arange(24.0).reshape(2, 3, 2, 2)
    moves = torch.rand(6, 24, generator=torch.Generator().manual_seed(0)).softmax(dim=0)
    environment = SimpleNamespace(
        T=2,
        S=(2, 3),
        A=(2, 2),
        n_actions=4,
        mu0=torch.full((2, 3), 1 / 6),
        reward=lambda t, crowd: rewards + crowd,
        prob=lambda t, crowd: moves.reshape(2, 3, 2, 3, 2, 2),
    )
    game, crowd = mfg_envs.from_mfglib(environment), np.arange(24.0).reshape(1, 6, 4)
    assert (game.policy_shape, path_of(game)) == ((1, 3, 6, 4), "OccupancyFeatures")
    np.testing.assert_array_equal(game.reward(0, crowd, 0), 2 * crowd[0])
    np.testing.assert_array_equal(game.transition(0, crowd, 0)[4 * 5 + 2], moves[:, 22])


def test_a_subclass_may_use_any_private_names():
    game, plain = RandomGame(coupled=True), RandomGame(coupled=True)
    game._rewards = game._kernel = game._grid = game._table = np.zeros(3)
    oracle = oracles.make_oracle("ppo", steps=100)
    ours, theirs = (egta.solve(g, oracle=oracle, iterations=1) for g in (game, plain))
    assert ours.regret == theirs.regret


def test_a_grid_game_of_ones_own_gets_the_fast_path_the_window_and_the_map():
    game = HappyHour()
    assert path_of(game) == "StateFeatures"
    policy = random_policy(game)
    assert egta.evaluate(game, policy).regret == pytest.approx(
        egta.evaluate(Copy(game), policy).regret
    )
    ours, rooms = (
        gymnasium.make("mfg_envs/Game-v0", game=g).observation_space
        for g in (game, mfg_envs.make_game("beach-bar-2d", map="four-rooms"))
    )
    assert ours == rooms
    frame = egta.plot(egta.solve(game, iterations=1), "crowd").axes[0].images[0].get_array()
    np.testing.assert_array_equal(np.ma.getmaskarray(frame), game.grid.walls)


def test_an_overridden_reward_or_transition_is_the_one_used():
    class Doubled(HappyHour):
        def reward(self, t, crowd, population):
            return 2 * super().reward(t, crowd, population)

    class Slippery(HappyHour):
        def transition(self, t, crowd, population):
            return self.grid.transition(crowd[0, 0].sum())

    plain, patched = HappyHour(), tiny("beach-bar-1d")
    patched.reward = lambda t, crowd, population: 1.0
    regret = egta.evaluate(plain, plain.uniform_policy()).regret
    assert egta.evaluate(Doubled(), plain.uniform_policy()).regret == pytest.approx(2 * regret)
    assert egta.evaluate(patched, patched.uniform_policy()).values[0] == pytest.approx(4)
    assert (path_of(Doubled()), path_of(Slippery())) == (
        "OccupancyFeatures",
        "CoupledEmpiricalGame",
    )


def test_a_state_reward_that_mixes_times_is_refused():
    class Mixes(HappyHour):
        def state_reward(self, t, states):
            return -states / states.sum()

    with pytest.raises(ValueError, match="changes with the other times"):
        mfg_envs.check_game(Mixes())
