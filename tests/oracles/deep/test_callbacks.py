import gymnasium
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common import callbacks as sb3

import egta
import oracles
from tests.support.helpers import timeless, tiny

GAME = tiny("beach-bar-1d")


class Patience(sb3.BaseCallback):
    """Stops by a counter of its own."""

    def __init__(self):
        super().__init__()
        self.count, self.limit = 0, 25

    def _on_step(self):
        self.count += 1
        return self.count < self.limit


class Count(sb3.BaseCallback):
    def __init__(self):
        super().__init__()
        self.replies = 0

    def _on_training_start(self):
        self.replies += 1

    def _on_step(self):
        return True


def oracle_with(callback):
    return oracles.make_oracle("ppo", steps=400, n_envs=10, n_steps=10, callback=callback)


def budgets(result):
    return np.diff([row["env_steps"] for row in result.history]).tolist()


@pytest.mark.parametrize(
    ("make", "steps"),
    [
        (lambda: sb3.StopTrainingOnMaxEpisodes(5), 200),
        (
            lambda: sb3.CallbackList(
                [sb3.EveryNTimesteps(150, sb3.ConvertCallback(lambda *_: False))]
            ),
            150,
        ),
        (lambda: Patience, 250),
        (lambda: f"{__name__}:Patience", 250),
    ],
)
def test_every_reply_of_every_run_gets_the_same_budget(make, steps):
    oracle = oracle_with(make())
    first, second = (egta.solve(GAME, oracle=oracle, iterations=3) for _ in range(2))
    assert budgets(first) == [steps] * 3
    assert timeless(first.history) == timeless(second.history)


def test_users_read_what_their_own_callback_has_collected():
    count = Count()
    oracle = oracle_with([count])
    egta.solve(GAME, oracle=oracle, iterations=3)
    assert (count.replies, count.n_calls) == (3, 40)
    egta.solve(GAME, oracle=oracle, iterations=2)
    assert count.replies == 5


def test_each_reply_keeps_its_own_checkpoints_and_best_model(tmp_path):
    env = gymnasium.make("mfg_envs/Game-v0", game=GAME)
    saver = sb3.CheckpointCallback(20, tmp_path)
    judge = sb3.EvalCallback(
        env, eval_freq=40, best_model_save_path=tmp_path, verbose=0, warn=False
    )
    egta.solve(GAME, oracle=oracle_with([saver, judge]), iterations=2)
    replies = ["population-0-reply-1", "population-0-reply-2"]
    assert {path.stem for path in tmp_path.iterdir()} == {
        "best_model",
        *(f"best_model_{reply}" for reply in replies),
        *(f"rl_model_{reply}_{steps}_steps" for reply in replies for steps in (200, 400)),
    }
    assert saver.name_prefix == "rl_model"
    assert PPO.load(tmp_path / f"rl_model_{replies[0]}_200_steps.zip").num_timesteps == 200
