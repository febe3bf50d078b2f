"""What TensorBoard and config.json say of a run's training. TensorBoard is called in-process."""

import io
import json
import math
import shutil

import numpy as np
import pytest
from PIL import Image
from stable_baselines3.common.callbacks import BaseCallback
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams import hparams_plugin
from werkzeug.test import Client

import egta
import oracles
from tests.support.helpers import cli, events
from tests.support.particle_games import walk

pytestmark = pytest.mark.usefixtures("no_reports")

RUNS = {
    "exact": {"horizon": 3, "oracle": "exact"},
    "ppo": {"horizon": 10, "oracle": {"name": "ppo", "ent_coef": 0.1}},
    "dqn": {
        "game": {"horizon": math.inf, "discount": 0.9},
        "oracle": {
            "name": "dqn",
            "steps": 20_000,
            "learning_rate": 1e-3,
            "train_freq": [2, "step"],
        },
        "solver": "examples.my_solver:MySolver",
    },
}


def hparams_of(folder, order):
    """A function that asks the HPARAMS tab's server, which has read the runs in `order`."""
    runs = plugin_event_multiplexer.EventMultiplexer()
    for name in order:
        runs.AddRun(str(folder / name / "tensorboard"), name)
    provider = data_provider.MultiplexerDataProvider(runs.Reload(), str(folder))
    context = base_plugin.TBContext(logdir=str(folder), data_provider=provider)
    routes = hparams_plugin.HParamsPlugin(context).get_plugin_apps()
    return lambda route, **body: Client(routes[route]).post("/", data=json.dumps(body)).json


def sorted_by(ask, column):
    by = [{"hparam": column, "order": "ORDER_ASC"}]
    table = ask("/session_groups", allowedStatuses=["STATUS_UNKNOWN"], sliceSize=9, colParams=by)
    return [(row["name"], row["hparams"].get(column)) for row in table["sessionGroups"]]


def test_hparams_has_what_sb3_trained_with_and_sorts_by_every_column(tmp_path):
    for name, settings in RUNS.items():
        egta.train(tmp_path / name, size=4, iterations=0, **settings)
    ask = hparams_of(tmp_path, RUNS)
    assert sorted_by(ask, "game.horizon") == [("exact", 3), ("ppo", 10), ("dqn", None)]
    assert sorted_by(ask, "game.horizon (text)")[0] == ("dqn", "inf")
    assert sorted_by(ask, "oracle.steps")[0] == ("dqn", 20_000)
    assert sorted_by(ask, "trained_with.steps") == [("ppo", 5000), ("dqn", 20_000), ("exact", None)]
    rates = sorted_by(ask, "trained_with.initial_learning_rate")
    assert rates[:2] == [("dqn", 0.001), ("ppo", 0.006)]
    assert sorted_by(ask, "trained_with.vf_coef")[0] == ("ppo", 0.5)  # SB3's own default
    table = ask("/session_groups", allowedStatuses=["STATUS_UNKNOWN"], sliceSize=9)
    columns = {column for row in table["sessionGroups"] for column in row["hparams"]}
    for order in (RUNS, reversed(RUNS)):
        listed = hparams_of(tmp_path, order)("/experiment")["hparamInfos"]
        assert {column["name"] for column in listed} == columns
    for column in columns:
        values = [value for _, value in sorted_by(ask, column) if value is not None]
        assert values == sorted(values)


def test_regret_is_also_logged_against_env_steps(tmp_path):
    job = {"game": "chasing", "size": 3, "horizon": 2, "iterations": 2}
    tag = "0_overview/1_regret_by_env_steps"
    history = egta.train(tmp_path / "ppo", oracle={"steps": 100}, **job).history
    logged = events(tmp_path / "ppo").Scalars(tag)
    assert [event.step for event in logged] == [0, 300, 600]
    assert [event.value for event in logged] == pytest.approx([row["regret"] for row in history])
    egta.train(tmp_path / "exact", oracle="exact", **job)
    assert tag not in events(tmp_path / "exact").Tags()["scalars"]


def steps_by_tag(log):
    scalars = {tag: log.Scalars(tag) for tag in log.Tags()["scalars"]}
    images = {tag: log.Images(tag) for tag in log.Tags()["images"]}
    return {tag: [event.step for event in points] for tag, points in (scalars | images).items()}


def test_an_iteration_that_was_logged_but_not_committed_shows_once(tmp_path):
    job = {"size": 4, "horizon": 2, "oracle": {"steps": 100}, "solver": "rd", "iterations": 3}
    egta.train(tmp_path / "whole", **job)
    expected = steps_by_tag(events(tmp_path / "whole"))
    assert expected["0_overview/1_regret_by_env_steps"] == [0, 100, 200, 300]
    assert expected["population_0/rollout/ep_rew_mean"]
    begun = tmp_path / "begun"
    egta.train(begun, **job, callback=lambda result: len(result.history) < 2)
    ahead = shutil.copytree(begun, tmp_path / "ahead")
    assert cli("resume", ahead) == 0
    second = max((ahead / "tensorboard").iterdir())
    for share in (0, 0.1, 0.3, 1):  # of the later events, which were written before a kill
        run = shutil.copytree(begun, tmp_path / str(share))
        data = second.read_bytes()
        (run / "tensorboard" / second.name).write_bytes(data[: int(share * len(data))])
        running = events(run)
        assert cli("resume", run) == 0
        assert steps_by_tag(events(run)) == steps_by_tag(running.Reload()) == expected


def test_the_image_has_time_across_and_the_state_up(tmp_path):
    game = {"name": "beach-bar-1d", "size": 5, "horizon": 3, "bar": 2}
    result = egta.train(tmp_path, game=game, oracle="exact", iterations=3)
    png = events(tmp_path).Images("egta/mean_field")[-1].encoded_image_string
    pixels = np.asarray(Image.open(io.BytesIO(png)))[1:-1, 1:-1]
    corners = pixels[:: len(pixels) // 5, :: pixels.shape[1] // 4, 0]
    depths = (255 - corners[::-1].T) / (255 - corners.min())
    shares = result.mean_field.states[0]
    np.testing.assert_allclose(depths, shares / shares.max(), atol=0.01)


@pytest.mark.parametrize(
    ("name", "keys", "job"),
    [
        (
            "dqn",
            ("buffer_size", "learning_starts", "n_envs"),
            {"game": "chasing", "size": 3, "horizon": 2},
        ),
        (
            "ppo",
            ("n_envs", "batch_size", "gae_lambda"),
            {"game": walk(horizon=2), "simulator": {"players": 50, "planner": False}},
        ),
    ],
)
def test_config_json_records_what_each_best_response_used(name, keys, job, tmp_path, monkeypatch):
    used = []

    class Look(BaseCallback):
        def _on_training_start(self):
            used.append({key: getattr(self.model, key) for key in keys})

        def _on_step(self):
            return True

    def growing(request, *_):
        return 100 * (1 + int(request.memory.get("replies", 0)) // 2)

    oracle = oracles.make_oracle(name, callback=Look)
    monkeypatch.setattr(oracles.Request, "budget", growing)
    egta.train(tmp_path, oracle=oracle, iterations=2, **job)
    history = egta.train(tmp_path, oracle=oracle, iterations=5, **job).history
    config = json.loads((tmp_path / "config.json").read_text())
    recorded = []
    for row in history:
        for population, budget in enumerate(row.get("budgets", ())):
            values = dict(config["hyperparameters"])
            for change in config["hyperparameter_changes"]:
                if change["population"] == population and change["iteration"] <= row["iteration"]:
                    values |= change["values"]
            assert values["steps"] == budget
            recorded.append({key: values[key] for key in keys})
    assert recorded == used
    assert any(values != used[0] for values in used)
