import base64
import io
import json
import subprocess
import sys
import zipfile
from contextlib import nullcontext

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import egta
import mfg_envs
import oracles
from mfg_envs import InputError
from oracles.deep import imitation
from oracles.deep.policy import probabilities
from tests.support import env_games
from tests.support.env_games import SPACES, Signal, roads, unjudged
from tests.support.helpers import RandomGame, tiny
from tests.support.particle_games import walk

WITHOUT_US = """
import sys
sys.modules.update(egta=None, oracles=None, mfg_envs=None)
import numpy as np
from stable_baselines3 import PPO
model = PPO.load("model")
print(model.regret, model.predict(np.load("seen.npy"), deterministic=True)[0].tolist())
"""


@pytest.fixture(autouse=True)
def short_cloning(monkeypatch):
    monkeypatch.setattr("oracles.deep.imitation._UPDATES", 200)
    monkeypatch.setattr("egta.evaluation._STEPS", 3000)


def envs_of(result, game, **options):
    options |= {"game": game, "mean_field": result.mean_field}
    return gymnasium.make_vec("mfg_envs/Game-v0", num_envs=2000, **options)


def is_stock(model):
    model.save(saved := io.BytesIO())
    entries = json.loads(zipfile.ZipFile(saved).read("data")).values()
    pickles = [base64.b64decode(e.get(":serialized:", "")) for e in entries if isinstance(e, dict)]
    return not any(word in b"".join(pickles) for word in (b"CodeType", b"oracles", b"mfg_envs"))


@pytest.mark.parametrize("name", SPACES)
def test_a_stock_model_acts_as_the_fitted_policy_on_any_observation(name, monkeypatch):
    game = mfg_envs.EnvGame(lambda: Signal(SPACES[name](), spaces.MultiDiscrete([2, 3])), horizon=2)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=20, game=game)
    seen, _ = envs.reset(seed=0)
    fitted = []

    def logits(policy):
        parts = policy.get_distribution(policy.obs_to_tensor(seen)[0]).distribution
        return np.hstack([part.logits.detach() for part in parts])

    def amplify(policy, *_):
        policy.action_net.weight.data *= 100
        fitted.append(logits(policy))

    monkeypatch.setattr(imitation, "clone_behaviour", amplify)
    model = imitation.cloned_model(envs, imitation.Demonstrations(seen, np.zeros((20, 2))), 0)
    np.testing.assert_allclose(logits(model.policy), fitted[0], atol=1e-4)
    assert is_stock(model)


def test_a_masked_tabular_solution_becomes_a_model_that_loads_without_this_package(tmp_path):
    game = RandomGame(coupled=True, actions=3, allowed=np.arange(9).reshape(3, 3) % 4 > 0)
    result = egta.solve(game, iterations=8)
    model = egta.distill(result, population=1)
    assert model.regret < result.regret + 0.02 * result.history[0]["regret"]
    seen, info = envs_of(result, game, population=1).reset(seed=0)
    shares = np.bincount(3 * info["state"] + model.predict(seen)[0], minlength=9) / len(seen)
    assert shares == pytest.approx(result.mean_field.occupancy[1, 0].ravel(), abs=0.05)
    allowed = info["action_mask"] > 0
    assert not allowed.all()
    assert not probabilities(model.policy, seen)[~allowed].any()
    assert is_stock(model)
    model.save(tmp_path / "model")
    np.save(tmp_path / "seen.npy", seen[:9])
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_US], cwd=tmp_path, text=True)
    assert (
        printed.strip()
        == f"{model.regret} {model.predict(seen[:9], deterministic=True)[0].tolist()}"
    )


def test_a_stationary_solution_is_cloned():
    result = egta.solve(mfg_envs.make_game("beach-bar-1d", size=6, horizon=np.inf, discount=0.9))
    assert egta.distill(result).regret < 0.05 * result.history[0]["regret"]


def test_continuous_actions_are_in_the_games_units():
    game = walk(
        horizon=2,
        action_space=spaces.Box(10, 30, (1,)),
        reward=lambda t, states, actions, *_: -((actions[:, 0] - 15 - 10 * t) ** 2),
    )
    few = egta.make_simulator("sampled", players=50)
    planner = oracles.make_oracle("planner", states=128)
    result = egta.solve(game, oracle=planner, simulator=few, iterations=2)
    model = egta.distill(result, simulator=few)
    seen, _ = envs_of(result, game).reset(seed=0)
    assert model.predict(seen)[0].mean() == pytest.approx(15, abs=0.3)
    assert model.regret < 1


@pytest.mark.filterwarnings("ignore:The judge")
def test_an_env_games_mixture_becomes_one_stochastic_policy():
    game = roads(2.0)
    result = egta.solve(game, iterations=4, **unjudged(400))
    model = egta.distill(result, simulator=egta.make_simulator("sampled", players=50))
    seen, _ = envs_of(result, game).reset(seed=0)
    assert (model.predict(seen)[0] == 0).mean() == pytest.approx(0.2, abs=0.05)


def test_a_poor_model_is_refused_and_travels_with_the_error(monkeypatch):
    monkeypatch.setattr("oracles.deep.imitation._UPDATES", 1)
    result = egta.solve(tiny("beach-bar-1d"))
    with pytest.raises(egta.DistillationError, match="has a regret of") as raised:
        egta.distill(result)
    assert raised.value.model.regret > 2 * result.regret


@pytest.mark.parametrize("value", [1.0, 0.0])
def test_an_env_games_model_is_not_blamed_for_the_judges_luck(value, monkeypatch):
    result = egta.solve(env_games.roads(), iterations=0, **env_games.unjudged(16))
    scores = iter([(9.0, value), (1.0, 1.0), (5.0, 0.0)])  # the model, the solution, uniform

    def score(*arguments, **options):
        regret, earned = next(scores)
        return egta.Score(regret, np.array([regret]), np.array([earned]), None, regret, regret)

    monkeypatch.setattr("egta.evaluation.evaluate", score)
    monkeypatch.setattr("egta.evaluation._STEPS", 100)
    monkeypatch.setattr("oracles.deep.imitation._UPDATES", 1)
    with nullcontext() if value else pytest.raises(egta.DistillationError):
        assert egta.distill(result).regret == 9


def test_a_small_gap_is_accepted_however_accurate_the_solution_is():
    result = egta.reference_equilibrium(tiny("beach-bar-1d"))
    assert egta.distill(result).regret > 2 * result.regret


def test_bad_arguments_are_refused():
    result = egta.solve(tiny("beach-bar-1d"), iterations=1)
    for options in ({"population": 1}, {"simulator": egta.make_simulator("sampled")}):
        with pytest.raises(InputError, match=next(iter(options))):
            egta.distill(result, **options)


def test_a_simulator_without_the_planner_is_refused_before_any_cloning(monkeypatch):
    blind = egta.make_simulator("sampled", players=50, planner=False)
    game = mfg_envs.make_game("linear-quadratic", horizon=2)
    result = egta.solve(game, iterations=0, simulator=blind)
    monkeypatch.setattr("oracles.deep.imitation.cloned_model", None)
    with pytest.raises(egta.InputError, match="leave out planner=False"):
        egta.distill(result, simulator=blind)
