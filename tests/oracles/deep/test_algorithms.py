"""Every algorithm of SB3 and sb3-contrib as an oracle: it works, or is refused at once."""

import warnings

import numpy as np
import pytest
import sb3_contrib
import stable_baselines3
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

import egta
import mfg_envs
import oracles
from tests.support.helpers import events, on_most_seeds
from tests.support.particle_games import walk

ALGORITHMS = {
    name: found
    for package in (stable_baselines3, sb3_contrib)
    for name, found in vars(package).items()
    if isinstance(found, type) and issubclass(found, BaseAlgorithm)
}
# The action spaces of each algorithm, from the table in SB3's manual.
ANY = {"Discrete", "MultiDiscrete", "Box"}
ACTIONS = {
    **dict.fromkeys(["PPO", "A2C", "RecurrentPPO", "TRPO"], ANY),
    **dict.fromkeys(["DDPG", "TD3", "SAC", "TQC", "CrossQ"], frozenset({"Box"})),
    **dict.fromkeys(["DQN", "QRDQN"], frozenset({"Discrete"})),
    "ARS": {"Discrete", "Box"},
    "MaskablePPO": {"Discrete", "MultiDiscrete"},
}


class Walled(mfg_envs.Game):
    """In each of two states, the action that pays most is forbidden, and action 1 comes next."""

    def __init__(self):
        allowed = np.tile([True, True, False], (2, 1))
        super().__init__(horizon=2, initial=[0.5, 0.5], n_actions=3, allowed=allowed)

    def reward(self, t, crowd, population):
        return np.tile([0.0, 1.0, 5.0], (2, 1))

    def transition(self, t, crowd, population):
        return np.full((2, 3, 2), 0.5)


def stepping(actions):
    def move(t, states, chosen, crowd, rng, population):
        return states + chosen.reshape(len(states), -1)[:, :1] - 1

    return walk(horizon=2, action_space=actions, move=move)


GAMES = {
    "tabular": lambda: mfg_envs.make_game("beach-bar-1d", size=4, horizon=2),
    "masked": Walled,
    "Discrete": lambda: stepping(spaces.Discrete(3)),
    "MultiDiscrete": lambda: stepping(spaces.MultiDiscrete([3, 2])),
    "Box": lambda: walk(horizon=2),
}


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("kind", GAMES)
@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_algorithm_with_no_options_works_or_is_refused_at_once(
    name, kind, tmp_path, monkeypatch
):
    is_particle = kind in ANY
    oracle = oracles.SB3Oracle(ALGORITHMS[name], self_play=0)
    # In a particle game, iteration 0 has a best response too.
    job = {"game": GAMES[kind](), "oracle": oracle, "iterations": 1 if is_particle else 2}
    if is_particle:
        job["simulator"] = {"players": 50, "planner": False}
    reason = None
    if (kind if is_particle else "Discrete") not in ACTIONS[name]:
        reason = f"{name.lower()} cannot act in .*since it takes only [\\w ]*{min(ACTIONS[name])}"
    if reason:
        with pytest.raises(egta.InputError, match=reason):
            egta.train(tmp_path / "run", **job)
        assert not (tmp_path / "run").exists()
        return

    monkeypatch.setattr(oracles.Request, "budget", lambda *_: 160)  # to be quick
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = egta.train(tmp_path, **job)
    is_warned = any("blank memory" in str(warning.message) for warning in caught)
    assert is_warned == (name == "RecurrentPPO" and not is_particle)
    assert [row["env_steps"] for row in result.history[-2:]] == [160, 320]
    log = events(tmp_path)
    for tag in ("train/learning_rate", "rollout/ep_rew_mean"):
        assert {160, 320} <= {event.step for event in log.Scalars(f"population_0/{tag}")}

    if kind == "Box" and name in ("PPO", "A2C", "TRPO"):
        for _ in range(3):
            reply = oracle.best_response(job["game"], result.mean_field)
        assert reply.curves[0][1]["train/std"] == pytest.approx(0.7**2)  # mirrored sampling sets it


@pytest.mark.parametrize("name", ["ARS", "TRPO", "RecurrentPPO"])
@pytest.mark.filterwarnings("ignore:.*blank memory")
def test_it_learns_the_best_action_that_is_allowed(name):
    game = Walled()
    mean_field = egta.evaluate(game, game.uniform_policy()).mean_field
    options = {"policy_kwargs": {"lstm_hidden_size": 8}} if name == "RecurrentPPO" else {}

    def works(seed):
        oracle = oracles.SB3Oracle(ALGORITHMS[name], steps=1600, **options)
        return (oracle.best_response(game, mean_field, seed=seed).policy[..., 1] == 1).all()

    assert on_most_seeds(works)


def test_ars_searches_around_its_last_network_and_logs_true_returns():
    starts = []

    class Look(BaseCallback):
        def _on_training_start(self):
            starts.append(self.model.weights.numpy().copy())

        def _on_step(self):
            return True

    game = walk(horizon=2, reward=lambda t, x, a, crowd, i: 100 - 0.1 * a[:, 0] ** 2)
    oracle = oracles.SB3Oracle(sb3_contrib.ARS, steps=64, callback=Look())
    reply = oracle.best_response(game, None, seed=0)
    assert reply.curves[-1][1]["rollout/ep_rew_mean"] == pytest.approx(200, abs=0.2)
    saved = [w.ravel() for key, w in reply.memory.items() if "action_net" in key]
    oracle.best_response(game, None, seed=1)
    np.testing.assert_array_equal(starts[1], np.concatenate(saved))


@pytest.mark.parametrize(
    ("discount", "options", "reason"),
    [(0.9, {}, "undiscounted return"), (1.0, {"n_envs": 4}, "n_envs must be 1")],
)
def test_ars_is_refused_where_it_would_be_wrong(discount, options, reason):
    game = mfg_envs.make_game("beach-bar-1d", size=4, horizon=2, discount=discount)
    with pytest.raises(egta.InputError, match=reason):
        oracles.SB3Oracle(sb3_contrib.ARS, **options).best_response(game, None)


@pytest.mark.parametrize("name", ["ppo", "a2c"])
def test_each_update_is_logged_at_the_steps_of_its_own_rollout(name):
    """The rate falls from 0.004 by a quarter with each of four rollouts."""
    oracle = oracles.make_oracle(
        name, steps=400, n_envs=10, n_steps=10, learning_rate=lambda left: 0.004 * left
    )
    curves = oracle.best_response(GAMES["tabular"](), None).curves
    rates = {step: point["train/learning_rate"] for step, point in curves}
    assert rates == pytest.approx({100: 0.004, 200: 0.003, 300: 0.002, 400: 0.001})
