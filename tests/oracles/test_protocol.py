"""Requests and replies, and oracles that wrap ours."""

import dataclasses
import pickle

import gymnasium
import numpy as np
import pytest
from stable_baselines3 import PPO

import egta
import oracles
from tests.support.helpers import timeless, tiny
from tests.support.particle_games import walk
from tests.support.policies import Stored

FEW = egta.make_simulator("sampled", players=50, planner=False)


class Wrapper(oracles.Responder):
    def __init__(self, oracle):
        self.oracle, self.calls = oracle, 0

    def respond(self, request):
        self.calls += 1
        return self.oracle.respond(request)


class Elsewhere(oracles.Responder):
    """Answers as another process would: with a new oracle, and copies of request and reply."""

    def __init__(self, name, **options):
        self.name, self.options = name, options
        self.is_model_based = oracles.make_oracle(name, **options).is_model_based

    def respond(self, request):
        sent = pickle.loads(pickle.dumps(request))
        reply = oracles.make_oracle(self.name, **self.options).respond(sent)
        return pickle.loads(pickle.dumps(reply))


@pytest.mark.parametrize("name", ["exact", "ppo"])
def test_a_wrapper_is_called_and_changes_nothing(name):
    wrapped = Wrapper(oracles.make_oracle(name))
    plain, other = (
        egta.solve(tiny("beach-bar-1d"), oracle=o, iterations=2) for o in (name, wrapped)
    )
    assert wrapped.calls == 2
    for key in ("regret", "env_steps", "strategies"):
        assert other.history[-1][key] == pytest.approx(plain.history[-1][key])


@pytest.mark.parametrize(
    ("game", "name", "options"),
    [
        (tiny("chasing"), "exact", {}),
        (tiny("beach-bar-1d"), "dqn", {"steps": 2000}),
        (walk(), "ppo", {"steps": 300}),
        (walk(), "planner", {"states": 128}),
    ],
)
def test_a_response_needs_nothing_but_its_request(game, name, options):
    simulator = FEW if hasattr(game, "move") else None
    here, there = (
        egta.solve(game, oracle=oracle, simulator=simulator, iterations=2).history
        for oracle in (oracles.make_oracle(name, **options), Elsewhere(name, **options))
    )
    assert timeless(here) == timeless(there)


@pytest.mark.usefixtures("no_reports")
def test_a_request_carries_the_last_memory_and_weight_even_after_a_resume(tmp_path):
    requests = []

    class Counting(oracles.Responder):
        def respond(self, request):
            requests.append(request)
            reply = oracles.make_oracle("exact").respond(request)
            memory = {"count": request.memory.get("count", 0) + np.array(1)}
            return dataclasses.replace(reply, memory=memory, preferences=None)

    for iterations in (2, 3):
        result = egta.train(
            tmp_path,
            game=tiny("beach-bar-1d"),
            oracle=Counting(),
            loop="paper",
            solver="rd",
            iterations=iterations,
        )
    assert [request.memory.get("count") for request in requests] == [None, 1, 2]
    weights = [row["weights"][0][-1] for row in result.history[1:3]]
    assert [request.last_weight for request in requests] == [None, *weights]


@pytest.mark.parametrize(("loop", "added"), [("auto", 3), ("paper", 1)])
@pytest.mark.parametrize("game", [tiny("beach-bar-1d"), walk()])
def test_further_strategies_join_unless_soft_ones_are_off(game, loop, added):
    is_particle = hasattr(game, "move")

    class Several(oracles.Responder):
        def respond(self, request):
            first, *others = (
                Stored(-k / 3) if is_particle else np.full((4, 6), k) for k in range(3)
            )
            return oracles.Reply(first, strategies=others)

    simulator = FEW if is_particle else None
    result = egta.solve(game, oracle=Several(), loop=loop, simulator=simulator, iterations=1)
    assert result.history[-1]["strategies"] == [1 + added]


@pytest.mark.parametrize("observation", ["crowd-aware", "one-hot"])
def test_in_a_tabular_game_a_model_is_read_out_as_its_greedy_table(observation):
    game = tiny("beach-bar-1d")
    env = gymnasium.make("mfg_envs/Game-v0", game=game, observation=observation)
    model = PPO("MlpPolicy", env, seed=0)
    table = np.zeros((4, 6), dtype=int)
    envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=500, game=game, observation=observation)
    seen, info = envs.reset(seed=0)
    for t in range(4):
        table[t, info["state"]] = model.predict(seen, deterministic=True)[0]
        seen, *_, info = envs.step(envs.action_space.sample())

    class Fixed(oracles.Responder):
        def __init__(self, policy):
            self.policy = policy

        def respond(self, request):
            return oracles.Reply(self.policy)

    by_model, by_table = (egta.solve(game, oracle=Fixed(p), iterations=1) for p in (model, table))
    assert timeless(by_model.history) == timeless(by_table.history)


@pytest.mark.parametrize("base", [object, type(oracles.make_oracle("exact"))])
def test_a_class_with_its_own_best_response_is_told_how_to_upgrade(base):
    class Old(base):
        def best_response(self, game, mean_field, population=0, seed=0):
            pytest.fail("called")

    with pytest.raises(egta.InputError, match=r"Old\.best_response.*respond\(self, request\)"):
        egta.solve(tiny("beach-bar-1d"), oracle=Old())


def test_a_run_leaves_nothing_on_its_oracle_and_a_direct_call_warm_starts():
    game, oracle = tiny("beach-bar-1d"), oracles.make_oracle("ppo", steps=200)
    once = egta.solve(game, oracle=oracle, iterations=2)
    assert [oracle.best_response(game, None).memory["replies"] for _ in range(2)] == [1, 2]
    assert timeless(egta.solve(game, oracle=oracle, iterations=2).history) == timeless(once.history)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"memory": None}, "memory must be a dict"),
        ({"memory": {"a": {"b": 1}}}, r"memory\['a'\] must be"),
        ({"memory": {"a": [np.ones(2), np.ones(3)]}}, r"memory\['a'\] must be"),
        ({"curves": {"loss": 1}}, "curves must be a list of pairs"),
        ({"hyperparameters": {"net": object()}}, "hyperparameters must be"),
    ],
)
def test_a_malformed_part_of_a_reply_is_named(parts, message):
    class Wrong(oracles.Responder):
        def respond(self, request):
            return oracles.Reply(np.zeros((4, 6), dtype=int), **parts)

    with pytest.raises(oracles.OracleError, match=message):
        egta.solve(tiny("beach-bar-1d"), oracle=Wrong(), iterations=1)
