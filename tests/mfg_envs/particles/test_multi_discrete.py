"""Particle games whose actions have several discrete parts."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import MultiDiscrete
from gymnasium.utils.env_checker import check_env

import egta
import mfg_envs
import oracles
from tests.support.helpers import cli, on_most_seeds, rows
from tests.support.particle_games import Lock, walk

# The best return is 3 - (2 + 1 + 0). The uniform policy's is 3 * 0.15 - 3 * 2.
UNIFORM_REGRET = 5.55


@pytest.mark.parametrize(
    ("name", "options"),
    [("planner", {"states": 256}), ("ppo", {"steps": 30_000}), ("a2c", {"steps": 30_000})],
)
def test_oracles_find_the_best_response(name, options):
    few = egta.make_simulator("sampled", players=300, planner=False)

    def is_solved(seed):
        oracle = oracles.make_oracle(name, **options)
        result = egta.solve(Lock(), oracle=oracle, simulator=few, iterations=1, seed=seed)
        assert result.mean_field.actions.shape[3:] == (3,)
        return abs(result.history[0]["regret"] - UNIFORM_REGRET) < 0.15 and result.regret < 0.1

    assert on_most_seeds(is_solved)


def test_a_run_resumes_and_has_a_report(tmp_path, no_figure_files):
    flags = "--game tests.support.particle_games:Lock --oracle planner --set oracle.states=128"
    few = ["--set", "simulator.players=100", "--iterations", 1]
    assert cli("train", *flags.split(), *few, "--out", tmp_path) == 0
    assert cli("resume", tmp_path, "--iterations", 2) == 0
    assert rows(tmp_path)[-1]["regret"] < 0.1
    result = egta.load_run(tmp_path, trust=True)
    assert (egta.rollout(result, 50).actions[0, :, :, 1:] == 1).mean() > 0.95


def test_the_env_passes_the_checker_and_refuses_bad_actions():
    mfg_envs.check_game(Lock())
    env = gymnasium.make("mfg_envs/Game-v0", game=Lock()).unwrapped
    check_env(env, skip_render_check=True)
    env.reset()
    for action in ([0, 2, 0], [-1, 0, 0], [0, 0], [0.5, 0, 0]):
        with pytest.raises(egta.InputError, match="invalid action"):
            env.step(np.array(action))


def test_what_cannot_work_is_refused():
    with pytest.raises(egta.InputError, match="cannot act in MultiDiscrete"):
        oracles.make_oracle("dqn").best_response(Lock(), None)
    for space in (MultiDiscrete([2, 2], start=[1, 0]), MultiDiscrete([[2, 2], [2, 2]])):
        with pytest.raises(egta.InputError, match="action_space must be"):
            walk(action_space=space)
