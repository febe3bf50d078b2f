"""Particle games with a shock."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from scipy import stats

import egta
import mfg_envs
import oracles
from benchmarks import truth
from examples.common_risk import CommonRisk
from examples.investors import Investors
from mfg_envs.kinds import read_game
from mfg_envs.particles.simulation import play
from tests.support.helpers import cli, on_most_seeds
from tests.support.outputs import assert_same_run
from tests.support.particle_games import walk
from tests.support.planning import earned

FEW = {"players": 512, "scenarios": 16, "planner": False}


def coin(t, last, rng):
    return [rng.choice([-0.5, 0.5])]


def guessing(**changes):
    """Name today's shock, which is known, and tomorrow's, which is not."""

    def reward(t, states, actions, crowd, population):
        return -((actions - np.append(crowd.shock, crowd.next_shock)) ** 2).sum(axis=1)

    return walk(2, **{"horizon": 2, "shock": coin, "reward": reward} | changes)


def solved(game, oracle=None, iterations=2, seed=0, **options):
    return egta.solve(
        game,
        oracle=oracle or oracles.make_oracle("planner", states=256),
        simulator=egta.make_simulator("sampled", **FEW | options),
        iterations=iterations,
        seed=seed,
    )


@pytest.fixture(scope="module")
def quadratic():
    game = mfg_envs.make_game("linear-quadratic", dim=1, horizon=4, shock=1)
    return game, solved(game, iterations=4, scenarios=32)


@pytest.mark.xdist_group("quadratic")
def test_the_estimate_brackets_the_true_regret_and_beats_ignoring_the_shock(quadratic):
    game, result = quadratic
    checked = read_game(game)
    paths = truth.every_path(game)
    for row in (result.history[0], result.history[-1]):
        weights = np.array(row["weights"][0])
        mixture = oracles.Mixture(result.policy[0].strategies[: len(weights)], weights)
        played = play(checked, [mixture], 2000, (0,), paths)
        true = truth.shocked_regret(game, played)
        assert row["regret_low"] - 0.02 * true <= true <= 1.1 * row["regret_high"] + 0.002
    assert true < 0.01


def test_the_true_regret_is_zero_for_the_best_response_found_by_numerical_search():
    """The Riccati recursion on the tree, against the optimum of a player without noise."""
    from scipy.optimize import minimize

    game = mfg_envs.make_game(
        "linear-quadratic", dim=1, horizon=3, shock=2, noise=0, start_deviation=0, pull=0
    )
    paths = truth.every_path(game)
    nodes = np.array([[0, 1, 3], [0, 1, 4], [0, 2, 5], [0, 2, 6]])  # each path's, by time

    def loss(by_node):
        actions = by_node[nodes]
        x = -1 + 0.2 * (actions.cumsum(axis=1) - actions)
        return (
            0.2 * (actions**2 / 2 + (x - 2 - paths[:, :3, 0]) ** 2 / 2 - 2 * x).sum(axis=1).mean()
        )

    resting = mfg_envs.ScenarioRollouts(
        np.full((4, 1, 4, 1, 1), -1.0), np.zeros((4, 1, 3, 1, 1)), None, paths, None
    )
    gain = loss(np.zeros(7)) - minimize(loss, np.zeros(7)).fun
    assert truth.shocked_regret(game, resting) == pytest.approx(gain, rel=1e-6)


@pytest.mark.xdist_group("quadratic")
def test_paths_that_agree_so_far_give_the_same_observations_and_actions(quadratic):
    game, result = quadratic
    paths = truth.every_path(game)[[0, 1]]  # they part at time 3
    one, other = (egta.rollout(result, 300, shocks=path) for path in paths)
    assert np.array_equal(one.shocks, paths[0])
    assert np.array_equal(one.actions[:, :3], other.actions[:, :3])
    assert np.array_equal(one.signals[:3], other.signals[:3])
    seen = []
    for played in (one, other):
        env = gymnasium.make("mfg_envs/Game-v0", game=game, mean_field=played)
        seen.append([env.reset(seed=0)[0], *(env.step(np.ones(1))[0] for _ in range(3))])
    assert np.array_equal(seen[0][:3], seen[1][:3])
    assert not np.array_equal(seen[0][3], seen[1][3])
    field = result.mean_field  # the same holds in the mean field that an oracle trains against
    agree = np.flatnonzero((field.shocks[:, :3] == field.shocks[0, :3]).all(axis=(1, 2)))
    assert len(agree) > 1
    assert np.ptp(field.signals[agree, :3], axis=0).max() < 1e-6


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("planner", {"states": 256}),
        ("ppo", {"steps": 8000, "n_envs": 100, "n_steps": 4}),
    ],
)
def test_an_oracle_reacts_to_the_shock_and_cannot_guess_the_next(name, options):
    def learns(seed):
        result = solved(guessing(), oracles.make_oracle(name, **options), 2, seed, scenarios=64)
        shocks = result.mean_field.shocks[:, 1, 0]
        actions = [
            result.act(1, [[0, 0]], deterministic=True, signals=played.signals[1])[0]
            for played in result.mean_field
        ]
        errors = np.abs(actions - np.outer(shocks, [1, 0])).mean(axis=0)
        return errors.max() < 0.2 and result.history[-1]["values"][0] < -0.4

    assert on_most_seeds(learns)


@pytest.mark.parametrize("name", ["sac", "td3", "a2c", "dqn", "planner"])
def test_every_oracle_trains_with_signals_of_the_games_own(name):
    options = {"states": 128} if name == "planner" else {"steps": 400, "n_envs": 20}
    changes = {"signals": lambda t, crowd: crowd.shock, "n_populations": 2}
    game = guessing(**changes)
    if name in ("dqn", "planner"):
        game = walk(
            horizon=2,
            shock=coin,
            action_space=spaces.Discrete(2),
            reward=lambda t, x, a, crowd, i: a * crowd.shock,
            move=lambda t, x, a, crowd, rng, i: x,
            **changes,
        )
    result = solved(game, oracles.make_oracle(name, **options), 1, scenarios=4)
    assert result.history[-1]["strategies"][1] > 1
    assert result.mean_field.signals.shape == (4, 3, 1)
    assert name != "planner" or result.history[-1]["values"] == pytest.approx([0.5, 0.5], abs=0.15)


@pytest.mark.xdist_group("quadratic")
def test_the_envs_spread_players_over_scenarios_and_an_agent_earns_their_value(quadratic):
    game, result = quadratic
    check_env(gymnasium.make("mfg_envs/Game-v0", game=game, render_mode="ansi").unwrapped)
    mean, error = earned(result, game)
    assert mean == pytest.approx(result.mean_field.rewards.sum(axis=2).mean(), abs=4 * error)
    with pytest.raises(egta.InputError, match="act needs its 2 signals"):
        result.act(0, [[0.0]])
    with pytest.raises(egta.InputError, match="the game has no shock"):
        gymnasium.make(
            "mfg_envs/LinearQuadratic-v0", dim=1, horizon=4, mean_field=result.mean_field
        )
    with pytest.raises(egta.InputError, match=r"shocks must be finite numbers \(5, 1\)"):
        egta.rollout(result, shocks=[0, 1])


def test_paths_have_the_games_distribution_and_are_well_spread():
    def shock(t, last, rng):
        return [rng.normal(1, 2), rng.integers(3), rng.choice(2, p=[0.9, 0.1]), rng.exponential()]

    game = read_game(walk(shock=shock))
    first = np.array([game.draw_paths(2, np.random.default_rng(k))[0] for k in range(400)])
    assert stats.kstest(first[..., 0].ravel(), stats.norm(1, 2).cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(first.reshape(400, -1).T) - np.eye(16)).max() < 0.25
    assert first.mean(axis=(0, 1))[1:] == pytest.approx([1, 0.1, 1], rel=0.25)
    many = game.draw_paths(64, np.random.default_rng(0))[..., 0]
    assert many.mean(axis=0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"move": lambda t, x, a, crowd, rng, i: x + rng.normal()}, "give super.*a shock="),
        ({"shock": coin, "move": lambda t, x, a, c, rng, i: x + rng.normal()}, "all players share"),
        ({"signals": lambda t, crowd: [0]}, "signals needs a shock"),
        ({"shock": lambda t, last, rng: np.zeros(t + 1)}, r"shock at time 1 has shape \(2,\)"),
        ({"shock": lambda t, last, rng: np.random.default_rng().random()}, "two results"),
        (
            {"shock": coin, "signals": lambda t, crowd: crowd.next_shock},
            "signals at time 0 gives None",
        ),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(egta.InputError, match=message):
        mfg_envs.check_game(walk(**changes))


def test_signals_must_use_the_weights():
    with pytest.raises(egta.InputError, match=r"ignores crowd\.weights"):
        mfg_envs.check_game(walk(shock=coin, signals=lambda t, crowd: crowd.states[0].mean(0)))


def test_scenarios_without_a_shock_are_warned_of():
    with pytest.warns(UserWarning, match="scenarios has no effect"):
        solved(walk(), iterations=0)


@pytest.mark.parametrize("game", [CommonRisk(horizon=3), Investors()])
def test_the_examples_keep_the_rules_and_improve(game):
    mfg_envs.check_game(game)
    result = solved(game, iterations=1)
    assert result.regret < result.history[0]["regret"] / 3


@pytest.mark.usefixtures("no_figure_files", "no_unpickling")
def test_the_whole_job_runs_resumes_and_exports(tmp_path):
    line = "--game linear-quadratic --horizon 2 --set game.shock=1 --set oracle.steps=500"
    flags = line.split()
    flags += [f"--set=simulator.{key}={value}" for key, value in FEW.items()]
    assert cli("train", *flags, "--iterations", 2, "--out", tmp_path / "whole") == 0
    assert cli("train", *flags, "--iterations", 1, "--out", tmp_path / "parts") == 0
    assert cli("resume", tmp_path / "parts", "--iterations", 2) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    assert "90% of 16 scenarios" in (tmp_path / "whole/report.html").read_text()
    assert cli("export", tmp_path / "whole") == 0
    assert (tmp_path / "whole/tables/outcomes.csv").read_text().startswith("scenario,probability")
    other = mfg_envs.make_game("linear-quadratic", horizon=2, shock=1.1)
    with pytest.raises(egta.InputError, match="has changed"):
        egta.load_run(tmp_path / "whole", game=other)
