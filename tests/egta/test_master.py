"""Master policies: closed-loop regret, the exported network, starts, and run folders."""

import copy
import csv
import math
from functools import cache
from itertools import product

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

import egta
import mfg_envs
import oracles
from examples import sis
from examples.exploration import Exploration
from mfg_envs import InputError, observe_population
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.closed_loop import ClosedLoop
from mfg_envs.tabular.task import TabularTask
from tests.support.env_games import roads
from tests.support.helpers import RandomGame, cli, dense, events, on_most_seeds, rows, tiny
from tests.support.outputs import assert_same_run, texts

ROOMS = "S.#\n...\n#.."
FLAGS = ["--method", "master", "--size", 6, "--horizon", 3, "--set", "oracle.steps=600"]
ALLOWED = np.ones((2, 2, 3, 3), dtype=bool)
ALLOWED[0, 0, 1, 2] = ALLOWED[1, 1, :, 0] = False


def awkward():
    """Two populations, a mask, a discount, and transitions that read the crowd."""
    return RandomGame(coupled=True, horizon=2, actions=3, allowed=ALLOWED, discount=0.8)


def quick(name="ppo", **options):
    return oracles.make_oracle(name, steps=2000, **options)


@cache
def trained(oracle):
    deep = {"net_arch": [8, 8, 8], "activation_fn": torch.nn.Tanh}
    chosen = {"exact": "exact", "ppo": quick(), "a2c": quick("a2c", policy_kwargs=deep)}[oracle]
    return egta.master_policy(awkward(), oracle=chosen, iterations=1)


def probabilities(model, observations):
    distribution = model.policy.get_distribution(torch.as_tensor(observations)).distribution
    return distribution.probs.detach().double().numpy()


def played(game, model, start):
    """The policy and the crowds of a model that is fed each distribution, by plain loops."""
    shares, policy, crowds = start, [], []
    states = range(game.n_states)
    for t in range(game.horizon):
        seen = [observe_population(game, t, shares, states, i) for i in range(len(start))]
        policy.append(np.array([probabilities(model, observations) for observations in seen]))
        crowd = shares[..., None] * policy[-1] / policy[-1].sum(axis=-1, keepdims=True)
        crowds.append(crowd)
        moves = [dense(game, t, crowd, i) for i in range(len(start))]
        shares = np.einsum("ixa,ixay->iy", crowd, np.array(moves))
    return np.stack(policy, axis=1), crowds


def brute_force_regret(game, model, start):
    policy, crowds = played(game, model, start)

    def value(table, i):
        here, total = start[i], 0.0
        for t, crowd in enumerate(crowds):
            acting = here[:, None] * table[t]
            total += 0.8**t * (acting * game.reward(t, crowd, i)).sum()
            here = np.einsum("xa,xay->y", acting, dense(game, t, crowd, i))
        return total

    plans = product(range(3), repeat=game.horizon * game.n_states)
    tables = np.eye(3)[np.reshape(list(plans), (-1, game.horizon, game.n_states))]
    return sum(
        max(value(table, i) for table in tables if not table[~ALLOWED[i]].any())
        - value(policy[i], i)
        for i in range(2)
    )


@pytest.mark.parametrize("oracle", ["exact", "ppo"])
def test_regret_is_that_of_brute_force_in_closed_loop(oracle):
    game, result = awkward(), trained(oracle)
    model, row = egta.distill(result), result.history[-1]
    assert result.regret == pytest.approx(brute_force_regret(game, model, game.initial), abs=1e-5)
    held_out = result.held_out_starts
    regrets = row["held_out_regrets"]
    assert regrets[5] == pytest.approx(brute_force_regret(game, model, held_out[5]), abs=1e-5)
    assert len(regrets) == 64
    assert (row["held_out_regret"], row["held_out_worst"]) == (np.mean(regrets), max(regrets))
    uniform = egta.evaluate(game, game.uniform_policy()).regret
    assert result.history[0]["regret"] == pytest.approx(uniform)


@pytest.mark.parametrize("oracle", ["exact", "ppo", "a2c"])
def test_the_exported_model_fed_a_histogram_plays_policy_from(oracle, tmp_path):
    game, result = awkward(), trained(oracle)
    egta.distill(result).save(tmp_path / "model")
    start = np.array([[1.0, 0, 0], [0.25, 0, 0.75]])
    policy, _ = played(game, PPO.load(tmp_path / "model"), start)
    np.testing.assert_allclose(policy, result.policy_from(start), atol=1e-5)
    assert not policy[~ALLOWED].any()
    np.testing.assert_allclose(result.policy_from(game.initial), result.policy, atol=1e-5)


@pytest.mark.parametrize("game", [awkward(), tiny("chasing"), Exploration(ROOMS, horizon=3)])
def test_the_env_shows_the_present_distribution_even_with_empty_cells(game):
    states = egta.evaluate(game, game.uniform_policy()).mean_field.states
    i = game.n_populations - 1
    options = {"population": i, "observation": "population", "on_forbidden": "resample"}
    env = gymnasium.make("mfg_envs/Game-v0", game=game, **options)
    observation, info = env.reset(seed=0)
    for t in range(game.horizon):
        assert observation in env.observation_space
        expected = observe_population(game, t, states[:, t], [info["state"]], i)
        np.testing.assert_allclose(observation, expected[0], atol=1e-6)
        observation, *_, info = env.step(1)
    assert observation in env.observation_space


@pytest.mark.parametrize("coupled", [False, True])
def test_each_player_of_a_batch_meets_its_own_mean_field(coupled):
    game = RandomGame(coupled)
    loop = ClosedLoop(CheckedGame(game))
    starts = np.eye(3)[[[0, 1], [2, 2], [1, 0]]]
    games = list(loop.play(loop.uniform_network(), starts))
    task = TabularTask(game, None, 0, "population")
    task.freeze_many(games)
    rng = np.random.default_rng(0)
    states = task.start(6 * 4000, rng)
    arrivals, rewards = task.step(0, states, np.ones_like(states), rng)
    for problem, (k, i) in enumerate(product(range(3), range(2))):
        crowd, x = games[k].mean_field.occupancy[:, 0], starts[k, i].argmax()
        assert set(states[problem::6]) == {x}
        np.testing.assert_allclose(rewards[problem::6], game.reward(0, crowd, i)[x, 1])
        shares = np.bincount(arrivals[problem::6], minlength=3) / 4000
        np.testing.assert_allclose(shares, dense(game, 0, crowd, i)[x, 1], atol=0.04)
        seen = observe_population(game, 0, starts[k], [x], i)[0]
        np.testing.assert_allclose(task.observe(0, states[:6])[problem], seen)


@pytest.mark.parametrize("oracle", ["exact", "ppo"])
def test_it_beats_an_ordinary_solution_on_unseen_starts(oracle):
    game = mfg_envs.make_game("beach-bar-1d", size=10, horizon=4)
    policy, moved, regrets = egta.solve(game, iterations=8).policy, copy.copy(game), []
    for moved.initial in egta.master_policy(game, iterations=0).held_out_starts:
        regrets.append(egta.evaluate(moved, policy).regret)

    def works(seed):
        result = egta.master_policy(game, oracle=oracle, iterations=1, seed=seed)
        return result.history[-1]["held_out_regret"] < np.mean(regrets) / 4

    assert on_most_seeds(works)


def test_the_exact_gradient_revives_an_action_that_was_bad_at_first():
    def works(seed):
        history = egta.master_policy(sis.make(10), oracle="exact", iterations=3, seed=seed).history
        return history[-1]["held_out_regret"] < history[0]["held_out_regret"] / 10

    assert on_most_seeds(works)


def test_training_never_meets_a_held_out_start():
    game = RandomGame(coupled=False, states=10, populations=1)
    met = set()

    class Note(BaseCallback):
        def _on_step(self):
            if self.n_calls % game.horizon == 1:
                met.update(self.model._last_obs[:, :10].argmax(axis=1).tolist())
            return True

    oracle = oracles.make_oracle("ppo", steps=12_000, n_envs=200, callback=Note)
    result = egta.master_policy(game, initial=np.eye(10), oracle=oracle, iterations=1)
    held_out = result.held_out_starts[:, 0].argmax(axis=1)
    assert len(held_out) == 2
    assert met == set(range(10)) - set(held_out)


WALLED = np.eye(9)[[2]]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.ones((2, 9)) / 9, "has shape"),
        ([[2, -1] + [0] * 7], "negative"),
        ([[np.nan] * 9], "NaN"),
        (np.eye(9)[[0]] / 2, "sum"),
        (WALLED, "mass in a wall, at population 0, state 2"),
    ],
)
def test_a_bad_start_is_refused_wherever_it_is_given(start, message):
    game = Exploration(ROOMS, horizon=2)
    for initial in ([start], lambda rng: start):
        with pytest.raises(InputError, match=message):
            egta.master_policy(game, initial=initial, oracle="exact")
    with pytest.raises(InputError, match=message):
        egta.master_policy(game, oracle="exact", iterations=0).policy_from(start)
    with pytest.raises(InputError, match=message):
        observe_population(game, 0, start, [0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"game": roads()}, "needs a tabular game"),
        ({"game": mfg_envs.make_game("linear-quadratic")}, "needs a tabular game"),
        ({"game": mfg_envs.make_game("beach-bar-closing")}, "without common noise"),
        ({"game": mfg_envs.make_game("beach-bar-1d", horizon=math.inf, discount=0.9)}, "horizon"),
        ({"game": mfg_envs.make_game("beach-bar-1d", size=1025)}, "at most 1,024"),
        ({"oracle": "dqn"}, "on-policy"),
        ({"oracle": "planner"}, "on-policy"),
        ({"oracle": quick(n_steps=7)}, "multiple of the horizon"),
        ({"oracle": quick(policy_kwargs={"net_arch": []})}, "hidden layer"),
        ({"initial": np.ones(6) / 6}, r"expected \(K, 1, 6\)"),
        ({"initial": np.ones((5, 1, 6)) / 6}, "two different starts"),
        ({"initial": lambda _: np.random.default_rng().dirichlet(np.ones(6))}, "the generator"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(arguments, message):
    with pytest.raises(InputError, match=message):
        egta.master_policy(**{"game": tiny("beach-bar-1d")} | arguments)


def test_an_ordinary_result_has_no_other_start():
    game = tiny("beach-bar-1d")
    result = egta.solve(game, oracle=quick(observation="population"), iterations=1)
    with pytest.raises(InputError, match="only a master policy"):
        result.policy_from(game.initial)


@pytest.mark.usefixtures("no_reports", "no_unpickling")
@pytest.mark.parametrize("oracle", ["ppo", "exact"])
def test_a_run_resumes_as_if_unbroken_and_opens(oracle, tmp_path):
    flags = [*FLAGS[:6], "--oracle", "exact"] if oracle == "exact" else FLAGS
    assert cli("train", *flags, "--iterations", 2, "--out", tmp_path / "whole") == 0
    assert cli("train", *flags, "--iterations", 1, "--out", tmp_path / "cut") == 0
    assert cli("resume", tmp_path / "cut", "--iterations", 2) == 0
    assert_same_run(tmp_path / "cut", tmp_path / "whole")
    curve = events(tmp_path / "cut").Scalars("0_overview/1_held_out_regret")
    recorded = [row["held_out_regret"] for row in rows(tmp_path / "cut")]
    assert [point.value for point in curve] == pytest.approx(recorded)
    result = egta.load_run(tmp_path / "cut")
    assert result.iteration == 2
    assert result.held_out_starts.shape == (64, 1, 6)
    game = mfg_envs.make_game("beach-bar-1d", size=6, horizon=3)
    refined = egta.solve(game, oracle=quick(), start=result, iterations=1)
    assert refined.history[0]["regret"] == pytest.approx(result.regret, abs=1e-6)
    assert refined.held_out_starts is None
    np.testing.assert_allclose(result.policy_from(np.ones(6) / 6), result.policy, atol=1e-5)


@pytest.mark.usefixtures("no_reports")
def test_a_run_refuses_to_go_on_with_other_starts(tmp_path, capsys):
    settings = {"method": "master", "size": 6, "horizon": 3, "oracle": "exact", "iterations": 0}
    for _ in range(2):
        egta.train(tmp_path, initial=np.eye(6), **settings)
    with pytest.raises(InputError, match="initial draws other starts"):
        egta.train(tmp_path, initial=lambda rng: rng.dirichlet(np.ones(6)), **settings)
    assert cli("resume", tmp_path) == 2
    assert "call egta.train again" in capsys.readouterr().err


def lopsided(rng):
    return rng.dirichlet([9, 1, 1, 1, 1, 1])


@pytest.mark.usefixtures("no_figure_files")
def test_sweeps_reports_and_tables_have_the_held_out_regret(tmp_path, capsys):
    config = tmp_path / "sweep.toml"
    config.write_text(
        'size = 6\nhorizon = 3\noracle = "exact"\niterations = 0\n'
        f'initial = "{__name__}:lopsided"\n'
        '[sweep]\nmethod = ["egta", "master"]\n'
    )
    assert cli("sweep", config, "--out", tmp_path / "sweep", "--workers", 1) == 0
    summary = list(csv.DictReader((tmp_path / "sweep/summary.csv").open()))
    folder = tmp_path / "sweep" / summary[1]["cell"]
    expected = egta.master_policy(
        mfg_envs.make_game("beach-bar-1d", size=6, horizon=3), initial=lopsided, iterations=0
    ).history[0]["held_out_regret"]
    assert float(summary[1]["held_out_regret"]) == pytest.approx(expected)
    assert {"own start", "held out 3"} <= set(texts(egta.plot(folder, "crowd")))
    (line,) = egta.plot(folder, "spread").axes[0].lines
    assert set(line.get_xdata()) == set(rows(folder)[0]["held_out_regrets"])
    assert cli("export", folder) == 0
    assert "held_out_worst" in (folder / "tables/history.csv").read_text()
    capsys.readouterr()
    assert (
        cli("train", "--config", folder / "config.json", "--method", "omd", "--out", tmp_path / "b")
        == 0
    )
    assert "does not use initial" in capsys.readouterr().err
