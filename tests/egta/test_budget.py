"""The oracle option steps="auto"."""

import numpy as np
import pytest

import egta
import mfg_envs
import oracles
from egta.settings.config import resolve
from egta.settings.layers import make_layer
from tests.support.helpers import cli, events, rows, tiny
from tests.support.outputs import assert_same_run
from tests.support.particle_games import Steer, walk


class FirstPopulationIsIgnored(egta.Solver):
    def solve(self, problem):
        weights = problem.previous.copy()
        first, second = problem.simplices[:2]
        weights[first.start] += 1
        weights[second] = ~problem.old[second] + 1e-9
        return problem.normalise(weights)


def test_a_budget_grows_only_where_new_strategies_get_little_weight_and_has_a_limit():
    class Guessing(oracles.Responder):
        def respond(self, request):
            shape = request.game.policy_shape[1:]
            actions = np.random.default_rng(request.seed).integers(shape[-1], size=shape[:2])
            return oracles.Reply(actions, budget=request.budget(5000, 27_000))

    solver = FirstPopulationIsIgnored()
    history = egta.solve(tiny("chasing"), oracle=Guessing(), solver=solver, iterations=7).history
    seen = [row["budgets"][:2] for row in history[1:]]
    assert seen == [[1000 * k, 5000] for k in (5, 10, 15, 20, 25, 27, 27)]


@pytest.mark.usefixtures("no_reports")
def test_a_run_shows_its_budgets_and_makes_the_same_choices_after_a_resume(tmp_path, capsys):
    """A learner that cannot learn soon has nothing to add, whatever the CPU."""
    flags = "--size 3 --horizon 1 --loop paper --solver regularized-rd"
    flags = [*flags.split(), "--set", "oracle.learning_rate=0"]
    assert cli("train", *flags, "--iterations", 5, "--out", tmp_path / "whole") == 0
    assert cli("train", *flags, "--iterations", 4, "--out", tmp_path / "parts") == 0
    assert cli("resume", tmp_path / "parts", "--iterations", 5) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    history = rows(tmp_path / "whole")
    budgets = [row["budgets"][0] for row in history[1:]]
    assert 5000 == budgets[0] < budgets[-2]
    assert np.diff([row["env_steps"] for row in history]).tolist() == budgets
    logged = events(tmp_path / "whole").Scalars("egta/budget/population_0")
    assert [event.value for event in logged] == budgets
    assert "capture   budget" in capsys.readouterr().out


def test_each_population_of_a_particle_game_has_a_budget():
    few = egta.make_simulator("sampled", players=50, planner=False)
    oracle = oracles.make_oracle("ppo", callback=lambda *_: False)
    with pytest.warns(UserWarning, match="learned nothing"):
        result = egta.solve(Steer(), oracle=oracle, simulator=few, iterations=0)
    assert result.history[0]["budgets"] == [150_000, 150_000]


def test_a_learners_samples_grow_and_the_planners_are_full_from_its_first_strategy_on():
    def sizes(oracle, iterations, plans=False):
        found = []

        class Watching(oracles.Responder):
            is_model_based = plans

            def respond(self, request):
                found.append(request.mean_field.states.shape[2])
                return oracle(request)

        few = egta.make_simulator("sampled", players=16, planner=False)
        egta.solve(walk(horizon=1), oracle=Watching(), simulator=few, iterations=iterations)
        return np.array(found) / 16

    learner = sizes(lambda request: oracles.Reply(oracles.Network([])), 33)
    assert learner[[0, 3, 15, 31, 33]].tolist() == [5, 5, 20, 40, 40]
    assert sizes(oracles.make_oracle("planner", states=128).respond, 1, True).tolist() == [5, 40]


def test_the_full_budget_applies_outside_the_egta_loop():
    totals = []

    def stop_at_once(names, _):
        totals.append(names["total_timesteps"])
        return False

    game = tiny("beach-bar-1d")
    oracle = oracles.make_oracle("ppo", callback=stop_at_once)
    with pytest.warns(UserWarning, match="learned nothing"):  # noqa: PT031
        egta.solve(game, oracle=oracle, iterations=1)
        oracle.best_response(game, None)
        egta.fictitious_play(game, oracle=oracle, iterations=1)
    assert totals == [5000, 200_000, 200_000]


@pytest.mark.parametrize(
    ("name", "horizon", "options", "least"),
    [
        ("ppo", 500, {}, 50_000),
        ("ppo", 20, {"n_envs": 1000}, 20_000),
        ("dqn", 20, {"learning_starts": 10_000}, 20_000),
    ],
)
def test_the_first_budget_is_enough_to_train(name, horizon, options, least):
    game = mfg_envs.make_game("beach-bar-1d", horizon=horizon)
    oracle = oracles.make_oracle(name, callback=lambda *_: False, **options)
    with pytest.warns(UserWarning, match="learned nothing"):
        assert oracle.respond(oracles.Request(game, effort=1)).budget == least


@pytest.mark.parametrize(
    ("settings", "steps", "iterations"),
    [
        ({}, "auto", 36),
        ({"oracle.steps": 1000}, 1000, 20),
        ({"game": "linear-quadratic"}, "auto", 15),
    ],
)
def test_the_default_iterations_suit_the_budget(settings, steps, iterations):
    config = resolve([make_layer(settings.items())])
    assert (config["oracle"]["steps"], config["iterations"]) == (steps, iterations)
