import json

import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.callbacks import ConvertCallback

import egta
import mfg_envs
import oracles
from tests.support.env_games import roads
from tests.support.helpers import cli, events, on_most_seeds, timeless, tiny
from tests.support.particle_games import walk

pytestmark = [
    pytest.mark.usefixtures("no_reports"),
    pytest.mark.filterwarnings("ignore:No learner"),
]


class Forks(mfg_envs.Game):
    """An action picks the next state. State 1 pays 1, less its share. Action 2 is forbidden."""

    def __init__(self):
        allowed = np.array([[True, True, False]] * 2)
        super().__init__(horizon=2, initial=[1, 0], n_actions=3, allowed=allowed)

    def reward(self, t, crowd, population):
        return np.array([[0.0, -0.25, 0.0], [t * (1 - crowd[0, 1].sum())] * 3])

    def transition(self, t, crowd, population):
        return np.tile([[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]], (2, 1, 1))


def test_munchausen_takes_the_steps_of_exact_mirror_descent(tmp_path):
    """With alpha = 1 the two are equivalent (Laurière et al., 2022, Theorem 1)."""
    exact = egta.mirror_descent(Forks(), learning_rate=2, iterations=3).mean_field.occupancy
    assert exact[0, 0, 0, 1] > 0.7

    def works(seed):
        oracle = {"name": "dqn", "steps": 2000, "n_envs": 25, "centre_rewards": False}
        settings = {"method": "munchausen", "temperature": 0.5, "alpha": 1, "iterations": 3}
        each = []
        folder = tmp_path / str(seed)
        egta.train(folder, game=Forks(), oracle=oracle, seed=seed, callback=each.append, **settings)
        return np.allclose(each[-1].mean_field.occupancy, exact, atol=0.01)

    assert on_most_seeds(works)


def test_self_play_finds_a_mixed_equilibrium(tmp_path):
    def works(seed):
        oracle = {"name": "ppo", "steps": 4000, "n_envs": 200, "n_steps": 2, "ent_coef": 0}
        settings = {"method": "self-play", "iterations": 3, "seed": seed}
        result = egta.train(tmp_path / str(seed), game=Forks(), oracle=oracle, **settings)
        return result.policy[0, 0, 0, 1] == pytest.approx(0.75, abs=0.08)

    assert on_most_seeds(works)


@pytest.mark.parametrize("method", ["self-play", "master"])
def test_the_config_records_the_entropy_bonus_that_training_starts_with(method, tmp_path):
    used = []

    def watch(variables, _):
        used.append(variables["self"].ent_coef)
        return True

    oracle = oracles.make_oracle("ppo", steps=200, n_envs=10, callback=ConvertCallback(watch))
    egta.train(tmp_path, game=Forks(), method=method, oracle=oracle, iterations=2)
    recorded = json.loads((tmp_path / "config.json").read_text())["hyperparameters"]
    assert recorded["ent_coef"] == used[0] > used[-1]


GAMES = {
    "tabular": lambda: tiny("chasing"),
    "stationary": lambda: mfg_envs.make_game("beach-bar-1d", size=5, horizon=np.inf, discount=0.5),
    "particle": lambda: walk(
        action_space=spaces.Discrete(2), move=lambda t, x, a, *_: x + a[:, None] - 0.5
    ),
    "env": roads,
}


@pytest.mark.parametrize("kind", GAMES)
@pytest.mark.parametrize(("method", "oracle"), [("self-play", "ppo"), ("munchausen", "dqn")])
def test_a_run_plays_its_newest_policy_and_resumes(method, oracle, kind, tmp_path):
    def train(name, iterations):
        settings = {"method": method, "oracle": {"steps": 200, "n_envs": 10}}
        if kind in ("particle", "env"):
            settings["simulator"] = {"players": 16, "planner": False}
        return egta.train(tmp_path / name, game=GAMES[kind](), iterations=iterations, **settings)

    train("extended", 2)
    result = train("extended", 3)
    assert result.history[-1]["weights"][0] == [0, 0, 0, 1]
    assert timeless(result.history) == timeless(train("whole", 3).history)
    assert egta.load_run(tmp_path / "whole").regret == result.regret
    assert json.loads((tmp_path / "whole/config.json").read_text())["oracle"]["name"] == oracle
    assert events(tmp_path / "whole").Scalars("population_0/train/learning_rate")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method self-play --oracle dqn", "needs an on-policy oracle"),
        ("--method self-play --oracle exact", "needs an on-policy oracle"),
        ("--method munchausen --oracle ppo", "needs the oracle dqn"),
        ("--method munchausen --game linear-quadratic", "needs a Discrete action space"),
        ("--method munchausen --set temperature=0", "temperature"),
        ("--method munchausen --set alpha=2", "alpha"),
        ("--method munchausen --set oracle.n_steps=3", "n_steps must be 1"),
        ("--method self-play --set oracle.warm_start=false", "needs warm_start"),
    ],
)
def test_what_cannot_work_is_refused_at_once(flags, message, tmp_path, capsys):
    assert cli("train", *flags.split(), "--out", tmp_path / "run") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
