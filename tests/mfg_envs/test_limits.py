"""A job that is too large is refused before time or memory is spent, and a large one is linear."""

import tracemalloc

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import egta
import mfg_envs
from tests.support.particle_games import walk


@pytest.fixture(autouse=True)
def eight_gigabytes(monkeypatch):
    monkeypatch.setattr("mfg_envs.validation.usable_bytes", lambda: 8 * 10**9)


def never(*_):
    pytest.fail("the game was played")


def coin(t, last, rng):
    return [rng.random()]


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({"horizon": 100_000}, {"simulator": {"players": 10**7}}),
        ({"horizon": 100_000}, {"simulator": {"players": 10**7}, "method": "fp"}),
        ({"dim": 20}, {"oracle": {"name": "planner", "states": 16 * 10**6}}),
        ({"action_space": spaces.Discrete(100_000)}, {}),
        ({"action_space": spaces.MultiDiscrete([50_000] * 2)}, {}),
        ({"shock": coin}, {"simulator": {"scenarios": 100_000}}),
        ({}, {"iterations": 10**6}),
    ],
)
def test_a_large_job_is_refused_before_any_play_or_folder(changes, settings, tmp_path):
    game = walk(**changes, move=never, reward=never)
    with pytest.raises(egta.InputError, match="GB of memory"):
        egta.train(tmp_path / "run", game=game, **{"oracle": "planner"} | settings)
    assert not (tmp_path / "run").exists()


def test_a_large_game_or_env_is_refused_as_it_is_made():
    with pytest.raises(egta.InputError, match="a game of 1,000,000,000 actions needs"):
        walk(action_space=spaces.Discrete(10**9))
    for shock in (None, coin):
        game = walk(dim=20, horizon=100_000, move=never, shock=shock)
        with pytest.raises(egta.InputError, match="GB of memory"):
            gymnasium.make("mfg_envs/Game-v0", game=game)


class Stay(mfg_envs.Game):
    def __init__(self, states=2, actions=2, horizon=2):
        super().__init__(horizon=horizon, initial=np.full(states, 1 / states), n_actions=actions)

    def reward(self, t, crowd, population):
        return -crowd[0]

    def transition(self, t, crowd, population):
        return np.eye(self.n_states).repeat(self.n_actions, axis=0)


@pytest.mark.parametrize(
    ("scenario", "count", "message"),
    [
        (Stay(), 100_001, "number of scenarios must be"),
        (Stay(states=1000), 5000, "number of states in all scenarios must be"),
        (Stay(states=100, horizon=10_000), 1000, "a game of 1,000 scenarios needs"),
    ],
)
def test_too_many_scenarios_are_refused(scenario, count, message):
    with pytest.raises(egta.InputError, match=message):
        mfg_envs.ScenarioGame([scenario] * count)


def check_and_play(game):
    mfg_envs.check_game(game)
    gymnasium.make("mfg_envs/Game-v0", game=game, observation="one-hot").reset(seed=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda size: mfg_envs.ScenarioGame([Stay()] * (size // 8), revealed=1),
        lambda size: Stay(actions=size),
    ],
    ids=["scenarios", "actions"],
)
def test_memory_is_linear(make):
    peaks = []
    for size in (8, 300, 1200):  # the first only imports what is needed
        tracemalloc.start()
        check_and_play(make(size))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 5 * peaks[1]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("beach-bar-closing", {"size": 2_000_001, "horizon": 2}),
        ("beach-bar-closing", {"size": 1_000_000, "horizon": 20}),
        ("beach-bar-closing", {"size": 1_000_000, "horizon": 2, "closes_at": 3}),
        ("beach-bar-1d", {"size": 4_000_001, "horizon": 1}),
        ("beach-bar-2d", {"size": 1000, "horizon": 100_001}),
        ("chasing", {"size": 300, "horizon": 1, "reward_matrix": np.eye(101)}),
    ],
)
def test_a_built_in_game_is_refused_before_its_grid_is_made(name, options, monkeypatch):
    monkeypatch.setattr(mfg_envs.Grid, "__init__", never)
    with pytest.raises(egta.InputError, match=r"must be|GB of memory"):
        mfg_envs.make_game(name, **options)


def test_a_grid_refuses_what_is_too_large_before_it_makes_arrays(monkeypatch):
    grid = mfg_envs.Grid.ring(1000)
    with pytest.raises(egta.InputError, match="number of populations"):
        grid.starts(10**12)
    with pytest.raises(egta.InputError, match="the size of map"):
        mfg_envs.Grid.from_map(("." * 2001 + "\n") * 2000)
    monkeypatch.setattr(mfg_envs.Grid, "starts", never)
    with pytest.raises(egta.InputError, match="GB of memory"):
        mfg_envs.GridGame(grid, horizon=100_000)
