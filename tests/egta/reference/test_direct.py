import csv
import itertools
import math

import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.special import logsumexp, softmax

import egta
import mfg_envs
from benchmarks import textbook
from egta.reference import direct
from egta.reference.direct import InteriorPoint
from examples import sir, sis
from examples.braess import Braess
from mfg_envs.tabular.settling import NeverSettlesError
from tests.support.helpers import RandomGame, cli, dense, plain_value
from tests.support.outputs import Page
from tests.support.tabular_games import Copy


def stationary_beach(name="beach-bar-1d", **more):
    return mfg_envs.make_game(name, horizon=math.inf, discount=0.9, **more)


def crowded_at_the_end(states, population):
    return -2 * states.sum(axis=0) ** 2


class Tolled(Copy):
    def __init__(self, inner, tolls):
        more = {"discount": 0.9} if inner.horizon == math.inf else {}
        shape = {"horizon": inner.horizon, "initial": inner.initial, "n_actions": inner.n_actions}
        mfg_envs.Game.__init__(self, **shape, **more)
        self.inner = inner
        self.tolls = tolls

    def reward(self, t, crowd, population):
        return self.inner.reward(t, crowd, population) - self.tolls[population, t]


class Conformity(mfg_envs.Game):
    """Brock and Durlauf (2001): a choice of -1 or 1, which pays with the mean choice."""

    def __init__(self, bias=0.05):
        super().__init__(horizon=1, initial=[1.0], n_actions=2)
        self.bias = bias

    def reward(self, t, crowd, population):
        signs = np.array([[-1.0, 1.0]])
        return signs * (self.bias + (crowd[0] * signs).sum())

    def transition(self, t, crowd, population):
        return np.ones((1, 2, 1))


@pytest.mark.parametrize(
    "game",
    [
        textbook.Fishery(horizon=30, growth=0.6),
        textbook.Bottleneck(),
        textbook.Huggett(points=10),
        textbook.McCall(),
        stationary_beach(),
        stationary_beach("beach-bar-2d"),
        sir.Epidemic(horizon=60, illness=100, rates=4),
        RandomGame(True, final_reward=crowded_at_the_end, discount=0.9),
        textbook.LogitRegions(temperature=0.1),
    ],
    ids=lambda game: type(game).__name__,
)
def test_coupled_and_stationary_games_are_solved(game):
    result = egta.reference_equilibrium(game)
    assert result.status == "converged"
    assert egta.evaluate(game, result.policy).regret <= 1e-9


def test_entry_in_hopenhayns_model_is_that_of_the_free_entry_condition():
    for pool in (100, 1000):
        entry = egta.reference_equilibrium(textbook.Hopenhayn(pool=pool)).outcomes["entry"]
        assert entry == pytest.approx(0.0252987, rel=1e-4)


def test_a_start_is_refined_in_fewer_steps():
    game = textbook.Fishery(horizon=15)
    rough = egta.solve(game, iterations=12)
    cold, warm = (egta.reference_equilibrium(game, start=start) for start in (None, rough))
    assert len(warm.history) < len(cold.history)
    np.testing.assert_allclose(warm.mean_field.states, cold.mean_field.states, atol=1e-6)


def test_a_failure_carries_its_best_result():
    class Jump(Conformity):
        """It has no equilibrium."""

        __init__ = mfg_envs.Game.__init__

        def reward(self, t, crowd, population):
            return np.array([[1.0 if crowd[0, 0, 0] < 0.3 else -1.0, 0.0]])

    with pytest.raises(egta.ConvergenceError, match="got no lower than regret") as caught:
        egta.reference_equilibrium(Jump(horizon=1, initial=[1.0], n_actions=2))
    result = caught.value.result
    assert result.status == "stalled"
    assert f"{result.regret:.3g}" in str(caught.value)
    assert result.regret == min(row["regret"] for row in result.history)


def soft_policy(game, occupancy, temperature, discount, sweeps=1):
    """The soft Bellman recursion, from the game's two public functions alone."""
    policy = np.zeros(occupancy.shape)
    for i in range(len(policy)):
        values = np.zeros(game.n_states)
        for t in list(reversed(range(policy.shape[1]))) * sweeps:
            crowd = occupancy[:, t]
            q = game.reward(t, crowd, i) + discount * dense(game, t, crowd, i) @ values
            values = temperature * logsumexp(q / temperature, axis=1)
            policy[i, t] = softmax(q / temperature, axis=1)
    return policy


@pytest.mark.parametrize(
    ("game", "temperature", "discount", "sweeps"),
    [
        (textbook.LogitRegions(temperature=0), 0.1, 0.95, 1),
        (sis.make(), 0.03, 1, 1),
        (RandomGame(True), 2.0, 1, 1),
        (mfg_envs.make_game("beach-bar-2d", map="four-rooms", horizon=6), 0.05, 1, 1),
        (stationary_beach(size=12), 0.1, 0.9, 300),
    ],
)
def test_a_logit_equilibrium_obeys_the_soft_bellman_equation(game, temperature, discount, sweeps):
    result = egta.reference_equilibrium(game, temperature=temperature)
    expected = soft_policy(game, result.mean_field.occupancy, temperature, discount, sweeps)
    np.testing.assert_allclose(result.policy, expected, rtol=0, atol=1e-8)
    assert result.regret == pytest.approx(egta.evaluate(game, result.policy).regret)
    assert result.status == "converged"


@pytest.mark.parametrize(("low", "high"), [(-1, -0.5), (-0.5, 0.2), (0.2, 1)])
def test_each_of_brock_and_durlaufs_three_roots_is_found_from_nearby(low, high):
    root = brentq(lambda m: math.tanh((0.05 + m) / 0.6) - m, low, high, xtol=1e-14)
    share = (1 + 0.9 * root) / 2
    result = egta.reference_equilibrium(
        Conformity(), temperature=0.6, start=[[[[1 - share, share]]]]
    )
    assert result.policy[0, 0, 0, 1] == pytest.approx((1 + root) / 2, abs=1e-8)


def test_the_price_of_anarchy_in_braess_network_is_four_thirds():
    optimum = egta.social_optimum(Braess(), starts=2)
    equilibrium = egta.reference_equilibrium(Braess())
    assert equilibrium.welfare / optimum.welfare == pytest.approx(4 / 3, abs=1e-4)
    assert optimum.tolls[0, 0, 0, 1] == pytest.approx(0.5, abs=1e-4)  # flow times marginal delay
    assert equilibrium.tolls is None


@pytest.mark.parametrize(
    "game",
    [
        mfg_envs.make_game("beach-bar-1d", size=10, horizon=5),
        mfg_envs.make_game("chasing", size=3, horizon=3),
        stationary_beach(size=10),
        RandomGame(True),
    ],
)
def test_the_optimum_is_the_equilibrium_of_the_game_with_tolls(game):
    optimum = egta.social_optimum(game, starts=1)
    tolled = Tolled(game, optimum.tolls)
    assert egta.evaluate(tolled, optimum.policy).regret < 1e-6
    states = egta.reference_equilibrium(tolled).mean_field.states
    np.testing.assert_allclose(states, optimum.mean_field.states, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "more",
    [
        {"horizon": 2, "populations": 1, "final_reward": crowded_at_the_end, "discount": 0.8},
        {"horizon": 1, "populations": 2},
        {"horizon": math.inf, "populations": 1, "discount": 0.5},
    ],
)
def test_the_optimum_of_a_tiny_game_agrees_with_brute_force(more, seed):
    game = RandomGame(True, seed, states=2, **more)
    shape = game.policy_shape[:3]

    def cost(shares):
        policy = np.stack([shares, 1 - shares], axis=-1).reshape(*shape, 2)
        return -egta.evaluate(game, policy).values.sum()

    grid = map(np.array, itertools.product([0, 0.5, 1], repeat=math.prod(shape)))
    best = minimize(cost, min(grid, key=cost), bounds=[(0, 1)] * math.prod(shape), tol=1e-12)
    assert egta.social_optimum(game, starts=3).welfare == pytest.approx(-best.fun, abs=1e-6)


def test_several_starts_find_the_better_of_two_local_optima_and_say_so():
    game = Conformity(bias=0.3)
    wrong_side = [[[[0.99, 0.01]]]]
    assert egta.social_optimum(game, start=wrong_side, starts=1).welfare == pytest.approx(0.7)
    with pytest.warns(UserWarning, match="only a local one"):
        assert egta.social_optimum(game, start=wrong_side).welfare == pytest.approx(1.3)


def test_a_start_under_which_the_population_cycles_is_left_out(monkeypatch):
    game = RandomGame(True, horizon=math.inf, populations=1, discount=0.5)
    expected = egta.social_optimum(game, starts=1).welfare
    begin = InteriorPoint.__init__

    def only_uniform(point, system, goal, start):
        if start is not None:
            raise NeverSettlesError("it cycles")
        begin(point, system, goal, start)

    monkeypatch.setattr(InteriorPoint, "__init__", only_uniform)
    assert egta.social_optimum(game).welfare == expected


def test_rounding_error_in_large_values_is_named_as_the_cause():
    class Dear(Copy):
        def reward(self, t, crowd, population):
            return 1e12 * super().reward(t, crowd, population)

    with pytest.raises(egta.ConvergenceError, match="rounding error"):
        egta.reference_equilibrium(
            Dear(mfg_envs.make_game("chasing", size=3, horizon=6)), tolerance=1e-9
        )


def test_the_uniform_policy_is_left_where_it_is_the_worst():
    assert egta.social_optimum(Conformity(bias=1e-3), starts=1).welfare > 0.99


def test_the_epidemic_has_its_published_costs():
    game = sir.Epidemic()
    optimum = egta.social_optimum(game, starts=1, tolerance=1e-4)
    assert optimum.welfare == pytest.approx(-109.0, rel=0.005)
    assert optimum.welfare == pytest.approx(
        plain_value(game, optimum.mean_field.occupancy, optimum.policy[0], 0)
    )
    equilibrium = egta.reference_equilibrium(game, tolerance=1e-2)
    assert equilibrium.welfare == pytest.approx(-167.3, rel=0.005)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: egta.social_optimum(textbook.Huggett()), "social_optimum takes a custom game"),
        (lambda: egta.reference_equilibrium(textbook.Huggett()), "up to 3,000"),
        (lambda: egta.social_optimum(mfg_envs.make_game("linear-quadratic")), "tabular game"),
        (lambda: egta.reference_equilibrium(Braess(), temperature=-1), "temperature"),
        (lambda: egta.social_optimum(Braess(), starts=0), "starts"),
    ],
)
def test_what_cannot_be_solved_is_refused(call, words):
    with pytest.raises(egta.InputError, match=words):
        call()


@pytest.mark.usefixtures("no_figure_files")
def test_both_methods_write_run_folders_that_a_sweep_compares(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        'game = "examples.sis:make"\nhorizon = 4\nstarts = 2\n'
        '[sweep]\nmethod = ["reference", "optimum"]\n"game.infection" = [0.6, 0.9]\n'
    )
    assert cli("sweep", job, "--out", tmp_path / "out") == 0
    with (tmp_path / "out/summary.csv").open(encoding="utf-8-sig") as file:
        cells = list(csv.DictReader(file))
    assert len(cells) == 4
    for cell in cells:
        game = sis.make(4, float(cell["game.infection"]))
        stored = egta.load_run(tmp_path / "out" / cell["cell"])
        assert stored.status == "converged"
        if cell["method"] == "optimum":
            direct = egta.social_optimum(game, starts=2)
            np.testing.assert_allclose(stored.tolls, direct.tolls)
        else:
            direct = egta.reference_equilibrium(game)
        assert float(cell["welfare"]) == pytest.approx(direct.welfare)
    assert "against infection" in Page(tmp_path / "out/report.html").text.replace("game.", "")
    egta.export(stored, tmp_path / "tables")
    assert "toll" in (tmp_path / "tables/policy.csv").read_text().splitlines()[0]
    assert cli("resume", tmp_path / "out" / cells[-1]["cell"]) == 0


@pytest.mark.usefixtures("no_reports")
def test_a_run_of_the_method_reference_takes_a_temperature_and_a_start(tmp_path):
    start = np.array([[[[0.95, 0.05]]]])
    settings = {"game": Conformity(), "temperature": 0.6, "start": start}
    with pytest.warns(UserWarning, match="does not use iterations"):
        stored = egta.train(tmp_path, method="reference", iterations=5, **settings)
    np.testing.assert_allclose(stored.policy, egta.reference_equilibrium(**settings).policy)
    assert stored.policy[0, 0, 0, 0] > 0.5
    assert stored.q_values.shape == (1, 1, 1, 2)


class Scaled(mfg_envs.Game):
    def __init__(self, scale=1.0, dtype=float):
        super().__init__(horizon=2, initial=[0.7, 0.3], n_actions=2)
        self.scale = scale
        self.dtype = dtype

    def reward(self, t, crowd, population):
        rewards = [[0.0, -0.1], [1.0, 0.8]] - 3 * crowd[0].sum(axis=1, keepdims=True)
        return (self.scale * rewards).astype(self.dtype)

    def transition(self, t, crowd, population):
        return np.tile(np.eye(2), (2, 1, 1))


@pytest.mark.filterwarnings("ignore:the direct solver stops")
@pytest.mark.parametrize(("scale", "dtype"), [(1e-12, float), (1e12, float), (1e4, np.float32)])
def test_the_units_of_the_rewards_change_no_solution(scale, dtype):
    def solutions(game):
        yield egta.social_optimum(game, starts=1)
        yield egta.reference_equilibrium(game)
        yield egta.reference_equilibrium(game, temperature=0.1 * game.scale)

    for found, true in zip(solutions(Scaled(scale, dtype)), solutions(Scaled()), strict=True):
        assert found.mean_field.states == pytest.approx(true.mean_field.states, abs=1e-3)


def test_a_converged_start_does_not_hide_a_better_one(monkeypatch):
    solve = direct._solve
    changes = iter([{}, {"residual": 1.0, "values": [100.0]}])

    def altered(*arguments):
        found = solve(*arguments)
        found.history[-1].update(next(changes))
        return found

    monkeypatch.setattr(direct, "_solve", altered)
    with pytest.raises(egta.ConvergenceError):
        egta.social_optimum(Scaled(), starts=2)
