"""Solving particle games: oracles, the empirical game, the estimate, and run folders."""

import json

import numpy as np
import pytest
from gymnasium.spaces import Discrete

import egta
import mfg_envs
import oracles
from benchmarks.truth import linear_quadratic_regret
from egta.regret import estimate_regret
from mfg_envs.core.policy import Mixture, pure
from mfg_envs.core.scenarios import PlayerStates
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import FrozenParticleGame
from tests.support.helpers import (
    cli,
    events,
    has_rows,
    on_most_seeds,
    rows,
    spawn,
    timeless,
    tiny,
    wait_until,
)
from tests.support.outputs import Page, assert_same_run
from tests.support.particle_games import (
    RandomSearch,
    Ring,
    Steer,
    actions_of,
    at_random,
    constant,
    played_by,
    walk,
)

FEW = egta.make_simulator("sampled", players=400)
UNSCORED = egta.make_simulator("sampled", players=400, planner=False)
UNIFORM = oracles.Network([])


@pytest.mark.parametrize(
    ("name", "unit"), [("ppo", 1), ("ppo", 3000), ("sac", 3000), ("td3", 0.001)]
)
def test_oracles_learn_in_any_units(name, unit):
    """Steering perfectly leaves only the first reward, -1.25 units squared, and a little noise."""
    played = at_random(game := Steer(unit), 2000)
    frozen = FrozenParticleGame.checked(CheckedParticleGame(game), played)
    oracle = oracles.make_oracle(name, steps=100_000 if name == "td3" else 30_000, warm_start=False)

    def learned(seed):
        reply = oracle.best_response(game, played, 1, seed).policy
        ours, uniform = (frozen.value(pure(s), 1, 2000, (1,)) / unit**2 for s in (reply, UNIFORM))
        return ours - uniform > 0.8 * (-1.47 - uniform)

    assert on_most_seeds(learned)


@pytest.mark.parametrize("name", ["ppo", "a2c", "dqn", "qrdqn", "sac", "td3"])
def test_a_stored_network_acts_as_its_model_does(name):
    game, models = Ring(8, 4) if "dqn" in name else Steer(7), []
    options = {"steps": 2000, "callback": lambda given, _: models.append(given["self"]) or True}
    network = oracles.make_oracle(name, **options).best_response(game, None).policy
    checked, rng = CheckedParticleGame(game), np.random.default_rng(0)
    states = checked.start(50, rng, 0)
    players = PlayerStates.of(states, np.zeros(0))
    seen = (checked.observe(1, players) - network.shift) / network.scale
    expected = models[0].predict(seen, deterministic=True)[0]
    expected = expected if checked.is_discrete else 7 * (3 + 2 * expected)
    np.testing.assert_allclose(actions_of(network, game, 1, states, rng), expected, rtol=1e-4)


@pytest.mark.parametrize("coupled", [False, True])
def test_one_simulation_gives_every_utility_and_is_reused_if_moves_ignore_the_crowd(coupled):
    game = CheckedParticleGame(Steer(coupled=coupled))
    empirical = egta.make_simulator("sampled", players=20_000).empirical_game(game)
    strategies, weights = (
        [UNIFORM, constant(2), constant(4)],
        np.array([0.5, 0.5, 0, 0.2, 0.3, 0.5]),
    )
    for i in range(2):
        assert [empirical.add(i, s) for s in (*strategies, constant(2))] == [True] * 3 + [False]
    mixtures = [Mixture(strategies, own) for own in weights.reshape(2, 3)]
    frozen = FrozenParticleGame.checked(game, played_by(game.definition, mixtures, 50_000, 5))
    expected = [frozen.value(pure(s), i, 50_000, (6,)) for i in range(2) for s in strategies]
    for _ in range(3):
        np.testing.assert_allclose(empirical.utilities(weights), expected, rtol=0.03)
    assert empirical.totals() == {
        "utility_queries": 18,
        "rollouts": 120_000 * (3 if coupled else 1),
    }


def test_the_interval_covers_a_closed_form():
    """In one step of linear-quadratic, resting gains dt E[a.a] / 2 = 0.3 over acting uniformly."""
    game = CheckedParticleGame(mfg_envs.make_game("linear-quadratic", dim=1, horizon=1))
    deviations = [[constant(0, 4), constant(1, 4)]]
    found = [
        estimate_regret(game, [pure(UNIFORM)], deviations, (1, 50), seed).row for seed in range(100)
    ]
    assert sum(e["regret_low"] <= 0.3 <= e["regret_high"] for e in found) >= 90
    assert np.mean([e["regret"] for e in found]) == pytest.approx(0.3, abs=0.005)
    assert np.mean([e["regret_high"] - e["regret_low"] for e in found]) < 0.1


@pytest.mark.parametrize("through", ["reward", "move"])
def test_the_interval_covers_the_bias_of_a_finite_crowd(through):
    """Action 1 pays the squared error of the crowd's mean, which is zero in the mean field game."""

    def error(crowd):
        return 100 * (crowd.mean()[:-1] ** 2).sum()

    def reward(t, x, a, crowd, i):
        return a * error(crowd) * (through == "reward")

    def move(t, x, a, crowd, rng, i):
        return np.column_stack([x[:, :-1], a * error(crowd) * (through == "move")])

    options = {"action_space": Discrete(2), "final_reward": lambda x, crowd, i: x[:, -1]}
    game = CheckedParticleGame(walk(20, horizon=1, reward=reward, move=move, **options))
    always = oracles.Network([(np.zeros((2, 23)), [0, 1])], output="argmax")
    found = [
        estimate_regret(game, [pure(UNIFORM)], [[always]], (1, 50), seed).row for seed in range(40)
    ]
    assert sum(e["regret_low"] > 0 for e in found) <= 1
    # One batch's crowd of 200 would give 19 * 100 / 200 / 2.
    assert np.mean([e["regret"] for e in found]) == pytest.approx(4.75 / 8, rel=0.2)


def test_linear_quadratic_is_solved_and_the_estimate_is_honest():
    game = mfg_envs.make_game("linear-quadratic", dim=1, horizon=4)
    oracle = oracles.make_oracle("ppo", steps=25_000)

    def solved(seed):
        result = egta.solve(game, oracle=oracle, simulator=FEW, iterations=6, seed=seed)
        first, last = result.history[0], result.history[-1]
        played = egta.rollout(result, players=20_000)
        assert (played.states.shape, played.actions.shape) == ((1, 5, 20_000, 1), (1, 4, 20_000, 1))
        truth, start = (linear_quadratic_regret(game, p) for p in (played, at_random(game, 20_000)))
        return (
            last["regret_low"] <= truth < 0.03 * start < start / 2 < first["regret"] < 1.1 * start
        )

    assert on_most_seeds(solved)


@pytest.mark.parametrize("solver", ["fp", "rd", "regularized-rd", "surrogate-rd", None])
@pytest.mark.parametrize("coupled", [False, True])
def test_every_first_order_solver_and_the_baseline_work_with_a_users_oracle(solver, coupled):
    options = {"oracle": RandomSearch(), "simulator": FEW, "iterations": 3}
    if solver:
        result = egta.solve(
            Steer(coupled=coupled), solver=egta.make_solver(solver, steps=10), **options
        )
    else:
        result = egta.fictitious_play(Steer(coupled=coupled), **options)
        assert result.history[-1]["weights"] == [[0.25] * 4] * 2
    assert result.regret < 0.5 * result.history[0]["regret"]
    assert all(row["regret_low"] <= row["regret"] <= row["regret_high"] for row in result.history)


def test_the_surrogate_saves_rollouts_where_moves_read_the_crowd():
    options = {"oracle": RandomSearch(), "simulator": UNSCORED, "iterations": 6}
    game = mfg_envs.make_game("linear-quadratic", dim=1, horizon=4)
    ours, theirs = (
        egta.solve(game, solver=s, **options) for s in ("surrogate-rd", "regularized-rd")
    )
    assert ours.history[-1]["rollouts"] < 0.5 * theirs.history[-1]["rollouts"]
    assert ours.regret < 0.1 * ours.history[0]["regret"]


def test_the_tolerance_is_met_by_the_intervals_high_end():
    options = {"oracle": RandomSearch(), "simulator": FEW, "iterations": 2}
    first = egta.solve(Steer(), **options).history[0]
    between = (first["regret"] + first["regret_high"]) / 2
    assert len(egta.solve(Steer(), tolerance=between, **options).history) > 1
    assert len(egta.solve(Steer(), tolerance=first["regret_high"], **options).history) == 1


@pytest.mark.parametrize(
    ("policy", "message"),
    [(np.ones(3), "must have a predict method"), (constant(1, 9), "inputs and outputs")],
)
def test_a_reply_that_is_no_fitting_network_is_named(policy, message):
    class Wrong(oracles.Responder):
        def respond(self, request):
            return oracles.Reply(policy)

    with pytest.raises(oracles.OracleError, match=f"iteration 0.*{message}"):
        egta.solve(Steer(), oracle=Wrong(), simulator=FEW)


SMALL = "--horizon 3 --set simulator.players=100 --set oracle.steps=600"


def test_a_run_has_all_that_runs_have_and_outlives_a_kill(tmp_path, capsys):
    job = ["--game", "beach-bar-continuous", *SMALL.split(), "--iterations", 8]
    folder, whole = tmp_path / "run", tmp_path / "whole"
    process = spawn("train", *job, "--out", folder)
    wait_until(has_rows(folder, 3))
    process.kill()
    process.communicate()
    assert cli("resume", folder) == cli("train", *job, "--out", whole) == 0
    assert_same_run(folder, whole)
    output = capsys.readouterr().out
    assert "estimated regret (a lower bound)" in output
    assert "an estimate and a lower bound" in repr(egta.load_run(folder))
    page = Page(folder / "report.html")
    assert "an estimate and a lower bound" in page.text
    assert {"animation", "crowd", "policy"} <= set(page.images)
    log = events(folder)
    assert len(log.Images("egta/mean_field")) == len(log.Scalars("egta/regret_high")) == 9
    in_memory = egta.solve(
        mfg_envs.make_game("beach-bar-continuous", horizon=3),
        oracle=oracles.make_oracle("ppo", steps=600),
        simulator=egta.make_simulator("sampled", players=100),
        iterations=8,
    )
    assert timeless(in_memory.history) == timeless(rows(folder))
    np.testing.assert_array_equal(
        egta.rollout(folder, 50).states, egta.rollout(in_memory, 50).states
    )
    assert cli("players", folder) == 2


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize(
    "job",
    [
        "--game tests.support.particle_games:Ring --set game.size=6 --oracle dqn",
        "--game linear-quadratic --oracle sac --set simulator.players=400",
        "--game chasing-continuous --method fp --horizon 2 --set oracle.steps=100",
        "--game chasing-continuous --horizon 2 --oracle planner --set oracle.states=128 "
        "--set simulator.players=50 --set solver.steps=5",
    ],
)
def test_an_extended_particle_run_equals_an_unbroken_one(job, tmp_path, request):
    """The planner's thorough search of a last row is off, since only one of them has it there."""
    flags = f"{SMALL} {job} --set simulator.planner=false".split()
    if "planner" in job:
        flags = [*job.split(), *flags[-2:]]
    assert cli("train", *flags, "--iterations", 3, "--out", tmp_path / "whole") == 0
    assert cli("train", *flags, "--iterations", 1, "--out", tmp_path / "parts") == 0
    request.getfixturevalue("no_unpickling")
    assert cli("resume", tmp_path / "parts", "--iterations", 3) == 0
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    assert (
        json.loads((tmp_path / "whole/config.json").read_text())["simulator"]["name"] == "sampled"
    )


@pytest.mark.usefixtures("no_reports")
def test_an_extended_run_differs_only_in_the_estimate_of_its_former_last_row(tmp_path):
    flags = [
        "--game",
        "linear-quadratic",
        "--horizon",
        "2",
        "--oracle",
        "planner",
        "--set",
        "oracle.states=128",
    ]
    flags += ["--set", "simulator.players=50"]
    assert cli("train", *flags, "--iterations", 9, "--out", tmp_path / "whole") == 0
    assert cli("train", *flags, "--iterations", 7, "--out", tmp_path / "parts") == 0
    assert cli("resume", tmp_path / "parts", "--iterations", 9) == 0
    whole, parts = (timeless(rows(tmp_path / name)) for name in ("whole", "parts"))
    more_steps = [
        b.pop("simulator_steps") - a.pop("simulator_steps")
        for a, b in zip(whole, parts, strict=True)
    ]
    assert more_steps[:7] == [0] * 7
    assert more_steps[7] > 0  # those of the thorough search
    assert whole.pop(7)["weights"] == parts.pop(7)["weights"]
    assert whole == parts


def test_a_tabular_rollout_follows_the_mean_field():
    result = egta.solve(game := tiny("chasing"), iterations=3)
    played = egta.rollout(result, players=100_000, seed=0)
    assert (played.states.shape, played.actions.shape) == ((3, 4, 100_000, 1), (3, 3, 100_000))
    shares = (played.states == np.arange(9)).mean(axis=2)
    np.testing.assert_allclose(shares, result.mean_field.states, atol=0.006)
    values = egta.evaluate(game, result.policy).values
    np.testing.assert_allclose(played.rewards.sum(axis=1).mean(axis=1), values, atol=0.02)
    with pytest.raises(ValueError, match="GB of memory"):
        egta.rollout(result, players=10**11)
