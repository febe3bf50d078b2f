"""Users' names keep their meaning: in an array, when repeated, and where they equal ours."""

import csv

import numpy as np
import pytest
from gymnasium import spaces

import egta
import mfg_envs
import oracles
from egta.reports.tables import headline_numbers
from tests.support.particle_games import walk


class Match(mfg_envs.Game):
    """The best action is the state's own index."""

    def __init__(self, populations=1, **names):
        super().__init__(horizon=2, initial=np.full((populations, 3), 1 / 3), n_actions=3, **names)

    def reward(self, t, crowd, population):
        return (1 + population) * np.eye(3)

    def transition(self, t, crowd, population):
        return np.eye(3).repeat(3, axis=0)


def table(result, folder, name):
    lines = (egta.export(result, folder) / f"{name}.csv").read_text().splitlines()
    header = next(csv.reader(lines))
    assert len(set(header)) == len(header)
    return list(csv.DictReader(lines))


def planned(game, **options):
    simulator = egta.make_simulator("sampled", players=50, planner=False, **options)
    oracle = oracles.make_oracle("planner", states=128)
    return egta.solve(game, oracle=oracle, simulator=simulator, iterations=0)


@pytest.mark.parametrize("form", [list, tuple, np.array, lambda names: np.array(names, object)])
def test_names_are_names_in_any_container(form):
    result = egta.solve(Match(state_names=form(["2", "0", "1"])), iterations=2)
    assert result.act(0, form(["2", "1"]), deterministic=True).tolist() == [0, 2]
    assert result.act(0, form([2, 1]), deterministic=True).tolist() == [2, 1]
    assert result.act(0, [["2"], ["1"]], deterministic=True).tolist() == [0, 2]
    with pytest.raises(egta.InputError, match="all indices or all names"):
        result.act(0, ["2", 1])
    game = mfg_envs.ScenarioGame([Match()] * 3, revealed=form(["aa", "ab", "ab"]))
    shares = egta.evaluate(game, game.uniform_policy()).mean_field.states[0, 1].reshape(3, 3)
    assert shares.sum(axis=1) == pytest.approx([1 / 3, 2 / 3, 0])


def test_a_repeated_name_loses_nothing(tmp_path):
    with pytest.warns(UserWarning, match=r"more than once: the second is called '\w+ \(\d\)'"):
        game = Match(2, population_names=["us", "us"], state_names=["a", "a", "a (2)"])
    result = egta.solve(game, iterations=5)
    last = table(result, tmp_path, "history")[-1]
    values = [float(last[f"value of {name}"]) for name in ("us", "us (2)")]
    assert values == result.history[-1]["values"] == pytest.approx([2, 4], abs=0.1)
    assert result.act(0, ["a", "a (3)", "a (2)"], deterministic=True).tolist() == [0, 1, 2]
    assert len([name for name in result.outcomes if "share in" in name]) == 6


def test_an_outcome_may_have_the_name_of_the_shock(tmp_path):
    game = walk(
        shock=lambda t, last, rng: [5.0], outcomes=lambda t, crowd: {"shock": 7, "signal 0": 8}
    )
    rows = table(planned(game, scenarios=2), tmp_path, "outcomes")
    found = {row["outcome"]: float(row["value"]) for row in rows}
    assert found.items() >= {"shock": 7, "shock (2)": 5, "signal 0": 8, "signal 0 (2)": 5}.items()


def test_a_coordinate_may_have_the_name_of_a_column(tmp_path):
    game = walk(
        dim=3,
        action_space=spaces.Discrete(2),
        state_names=["action_name", "reward (7)", "reward"],
        action_names=["stay", "go"],
        start=lambda players, rng, population: np.tile([11.0, 12, 13], (players, 1)),
        move=lambda t, states, *_: states,
    )
    row = table(planned(game), tmp_path, "policy")[0]
    assert {"11.0", "12.0", "13.0"} <= set(row.values())
    assert (row["action_name"], row["reward"]) in (("stay", "-434.0"), ("go", "-434.0"))


def test_every_outcome_has_a_column_in_a_summary():
    names = ["value", "outcome value", "regret", "x", "x, last step"]
    game = Match(outcomes=lambda t, crowd: {name: 10 * k + t for k, name in enumerate(names)})
    result = egta.solve(game, iterations=0)
    numbers = headline_numbers(result, taken=["regret"])
    assert numbers.pop("value") == result.history[0]["values"][0]
    assert "regret" not in numbers
    assert sorted(numbers.values()) == [10 * k + part for k in range(5) for part in (0.5, 1)]
