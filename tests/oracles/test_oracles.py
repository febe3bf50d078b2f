import itertools
import random

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO

import egta
import mfg_envs
import oracles
from mfg_envs.tabular.task import TabularTask
from oracles.deep.vec_env import BatchedVecEnv
from oracles.exact import OptimalPlay
from tests.support.helpers import (
    RandomGame,
    evaluation_of,
    on_most_seeds,
    plain_value,
    random_policy,
    tiny,
)
from tests.support.sb3 import Watch

RING = mfg_envs.make_game("beach-bar-1d", size=12, horizon=8)
CROWD = egta.evaluate(RING, RING.uniform_policy()).mean_field


@pytest.mark.parametrize(
    "game",
    [mfg_envs.make_game("beach-bar-1d", size=3, horizon=2), RandomGame(True, states=3, horizon=3)],
)
def test_the_exact_oracle_equals_brute_force(game):
    i = game.n_populations - 1
    score = egta.evaluate(game, random_policy(game))
    occupancy, (_, horizon, states, actions) = score.mean_field.occupancy, game.policy_shape
    best = max(
        plain_value(game, occupancy, np.eye(actions)[np.reshape(choice, (horizon, states))], i)
        for choice in itertools.product(range(actions), repeat=horizon * states)
    )
    reply = oracles.make_oracle("exact").best_response(game, score.mean_field, population=i)
    assert plain_value(game, occupancy, reply.policy, i) == pytest.approx(best, abs=1e-12)
    assert score.regrets[i] == pytest.approx(best - score.values[i], abs=1e-12)
    assert reply.env_steps == 0


def mirrored(policy):
    return policy[..., ::-1]


@pytest.mark.parametrize("name", ["ppo", "dqn", "a2c", "qrdqn", "maskable-ppo"])
def test_sb3_algorithms_learn_from_steps_alone(name, monkeypatch):
    """The steps swap left and right, and the game's tables do not: a reply follows the steps."""
    step = TabularTask.step
    monkeypatch.setattr(TabularTask, "step", lambda s, t, x, a, rng: step(s, t, x, 2 - a, rng))
    evaluation = evaluation_of(RING, CROWD)

    def learned(seed):
        reply = oracles.make_oracle(name, steps=30_000).best_response(RING, CROWD, seed=seed)
        assert reply.env_steps == 30_000
        assert evaluation.capture(reply.policy, 0) < 0
        return evaluation.capture(mirrored(reply.policy), 0) > 0.8

    assert on_most_seeds(learned)
    exact = oracles.make_oracle("exact").best_response(RING, CROWD).policy
    assert evaluation.capture(mirrored(exact), 0) < 0  # so dynamic programming would fail here


@pytest.mark.parametrize(
    "options", [{"steps": 300}, {"steps": 9000}, {"steps": 10_000, "n_steps": 1000}]
)
@pytest.mark.parametrize("given", [{}, {"learning_rate": lambda left: 0.006 * left}])
def test_no_update_has_learning_rate_zero(options, given):
    reply = oracles.make_oracle("ppo", **options, **given, callback=(watch := Watch()))
    reply.best_response(RING, CROWD)
    model = watch.models[0]
    updates = model.num_timesteps // (model.n_steps * model.n_envs)
    assert model.policy.optimizer.param_groups[0]["lr"] == pytest.approx(0.006 / updates)
    assert not torch.equal(watch.starts[0][0], next(model.policy.parameters()))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("dqn", {"learning_starts": 5000}, "learned nothing.*learning_starts"),
        ("ppo", {"n_steps": 64, "n_envs": 32}, "one rollout takes 2,048"),
    ],
)
def test_a_budget_that_cannot_work_is_warned_of(name, options, message):
    with pytest.warns(UserWarning, match=message):
        oracles.make_oracle(name, steps=1000, **options).best_response(RING, CROWD)


@pytest.mark.parametrize(
    ("options", "given", "followers"),
    [
        ({}, "mean field", 70),
        ({"follow_crowd": 0.2, "observation": "one-hot"}, "mean field", 20),
        ({"observation": "one-hot"}, "mean field", 0),
        ({"follow_crowd": 0}, "mean field", 0),
        ({"n_steps": 2}, "mean field", 0),
        ({}, "states", 0),
    ],
)
def test_some_of_dqns_players_explore_as_the_crowd_acts(options, given, followers):
    """The crowd always takes action 2, and the learner's own players here act at random."""
    crowd = egta.evaluate(RING, np.eye(3)[np.full(RING.policy_shape[:3], 2)]).mean_field
    options |= {"steps": 16_000, "n_envs": 100, "learning_starts": 15_000}
    oracle = oracles.make_oracle(
        "dqn", **options, exploration_final_eps=1.0, callback=(watch := Watch())
    )
    oracle.best_response(RING, crowd if given == "mean field" else crowd.states)
    model = watch.models[0]
    alike = (model.replay_buffer.actions[..., 0] == 2).mean(axis=0)
    assert (alike > 0.6).tolist() == [True] * followers + [False] * (100 - followers)
    assert len(model.ep_info_buffer) == 100 - followers  # the logged returns are its own


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("ppo", {}, "needs an off-policy oracle"), ("dqn", {"n_envs": 1}, "none of the 1 envs")],
)
def test_following_the_crowd_is_refused_where_it_cannot_be_done(name, options, message):
    with pytest.raises(mfg_envs.InputError, match=message):
        oracles.make_oracle(name, follow_crowd=0.5, **options).best_response(RING, CROWD)


def test_centring_changes_a_return_by_a_scale_and_a_term_of_the_start_alone():
    envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=200, game=RING, mean_field=CROWD)
    vec = BatchedVecEnv(envs, centre_rewards=True)
    vec.seed(0)
    vec.reset()
    starts, rng, shaped = envs.current_states(), np.random.default_rng(0), 0
    for _ in range(RING.horizon):
        _, rewards, done, infos = vec.step(rng.integers(3, size=200))
        shaped = shaped + rewards
    assert done.all()
    design = np.column_stack([[info["episode"]["r"] for info in infos], np.eye(12)[starts]])
    fit, residual, *_ = np.linalg.lstsq(design, shaped)
    assert fit[0] > 0
    assert residual[0] < 1e-9


@pytest.mark.parametrize(("name", "algorithm"), [("ppo", PPO), ("dqn", DQN)])
def test_a_saved_reply_is_an_ordinary_model_of_the_same_policy(name, algorithm, tmp_path):
    reply = oracles.make_oracle(name, steps=5000, save_dir=tmp_path).best_response(RING, CROWD)
    model = algorithm.load(tmp_path / "population-0-reply-1.zip")
    assert type(model) is algorithm
    assert model.gamma == 1
    env = gymnasium.make("mfg_envs/Game-v0", game=RING, mean_field=CROWD)
    observation, info = env.reset(seed=0)
    for t in range(RING.horizon):
        action = model.predict(observation, deterministic=True)[0]
        assert reply.policy[t, info["state"], action] == 1
        observation, _, _, _, info = env.step(action)


@pytest.mark.parametrize("warm", [True, False])
def test_a_warm_start_keeps_weights_and_no_transitions(warm):
    watch = Watch()
    oracle = oracles.make_oracle("dqn", steps=1000, warm_start=warm, callback=watch, threads=2)
    for _ in range(2):
        oracle.best_response(RING, CROWD)
    weights, stored, threads = watch.starts[1]
    assert torch.equal(weights, next(watch.models[0].policy.parameters())) == warm
    assert (stored, threads) == (0, 2)


def test_warm_ppo_keeps_its_entropy_and_keeps_improving():
    game = mfg_envs.make_game("beach-bar-1d", size=10, horizon=10)
    oracle = oracles.make_oracle("ppo", steps=15_000)

    def improves(seed):
        result = egta.solve(game, oracle=oracle, solver="regularized-rd", iterations=10, seed=seed)
        _, last = oracle.best_response(game, result.mean_field).curves[-1]
        goes_on = result.history[-1]["strategies"] > result.history[-4]["strategies"]
        return goes_on and result.regret < 0.2 and -last["train/entropy_loss"] > 0.1

    assert on_most_seeds(improves)


def test_hyperparameters_reach_sb3_and_global_state_is_left_alone():
    watch = Watch()
    options = {"n_envs": 8, "n_steps": 16, "ent_coef": 0.5, "policy_kwargs": {"net_arch": [7]}}
    oracle = oracles.make_oracle("ppo", steps=300, callback=[watch], **options)
    before = random.getstate(), torch.get_rng_state().tolist()
    assert oracle.best_response(RING, CROWD).env_steps == 256
    assert before == (random.getstate(), torch.get_rng_state().tolist())
    assert (watch.models[0].ent_coef, len(watch.starts[0][0])) == (0.5, 7)


def test_seeds_differ_by_run_iteration_and_population():
    seen = []

    class Spy(oracles.Responder):
        def respond(self, request):
            seen.append(request.seed)
            return oracles.Reply(request.game.uniform_policy()[0])

    for seed in (0, 1, 0):
        egta.fictitious_play(tiny("chasing"), oracle=Spy(), iterations=2, seed=seed)
    assert len(set(seen[:12])) == 12
    assert seen[:6] == seen[12:]


@pytest.mark.parametrize("name", ["ppo", "dqn"])
def test_divergence_is_named(name):
    oracle = oracles.make_oracle(name, steps=10_000, learning_rate=1e30)
    with pytest.raises(oracles.OracleError, match=r"iteration 1.*diverged"):
        egta.solve(RING, oracle=oracle, iterations=1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: oracles.Reply(p * np.nan), "NaN"),
        (lambda p: oracles.Reply(p[:-1]), "shape"),
        (lambda p: oracles.Reply(2 * p), "sum to one"),
        (lambda p: p, "expected an oracles.Reply"),
    ],
)
def test_a_malformed_reply_is_named_and_earlier_iterations_are_kept(spoil, message):
    class Fails(oracles.Responder):
        calls = 0

        def respond(self, request):
            self.calls += 1
            reply = oracles.make_oracle("exact").best_response(request.game, request.mean_field)
            return spoil(reply.policy) if self.calls == 3 else reply

    with pytest.raises(oracles.OracleError, match=f"iteration 3.*malformed.*{message}") as caught:
        egta.solve(RING, oracle=Fails(), solver="newton")
    sound = egta.solve(RING, oracle=Fails(), solver="newton", iterations=2)
    assert caught.value.result.regret == sound.regret


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("trpo", {}, "'trpo'. Valid: exact, planner, ppo"),
        ("ppo", {"total_timesteps": 5}, "Did you mean 'steps'"),
        ("ppo", {"policy_kwargs": {"activation_fn": "Tan"}}, "unknown activation_fn.*'Tanh'"),
        ("ppo", {"policy_kwargs": {"net_arch": [64, 0]}}, "net_arch must be"),
        ("ppo", {"n_timesteps": 5}, "Did you mean 'steps'"),
        ("ppo", {"num_steps": 5}, "Did you mean 'n_steps' or 'steps'"),
        ("ppo", {"normalize": True}, "'normalize'. Valid"),
        ("sac", {"policy_lr": 0.1}, "Did you mean 'learning_rate'"),
        ("ppo", {"stpes": 5}, "Did you mean 'steps'"),
        ("ppo", {"steps": 0}, "steps must be"),
        ("ppo", {"learning_rate": "fast"}, "learning_rate must be"),
        ("ppo", {"gamma": 2}, "gamma must be between 0 and 1"),
        ("ppo", {"n_epochs": None}, "n_epochs must be a whole number"),
        ("ppo", {"policy_kwargs": [64]}, "policy_kwargs must be a valid dictionary"),
        ("ppo", {"policy_kwargs": {"net_arch": [10**10]}}, "net_arch must be at most"),
        ("dqn", {"ent_coef": 0.1}, "unknown oracle option"),
        ("dqn", {"device": "abacus"}, "cannot use device"),
        ("exact", {"steps": 5}, "unknown oracle option"),
    ],
)
def test_bad_options_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        oracles.make_oracle(name, **options)


@pytest.mark.parametrize("shape", [(3, 4, 2), (30, 100, 3), (1, 5000, 300)])
def test_a_plan_takes_the_first_of_equal_actions_at_any_size(shape):
    q = np.random.default_rng(0).choice([-np.inf, 0.0, 1.0], shape)
    assert np.array_equal(OptimalPlay(q, 0.0).actions, q.argmax(axis=-1))


@pytest.mark.parametrize(("name", "steps"), [("ppo", 1000), ("ppo", 150), ("dqn", 400)])
def test_every_budget_sees_an_episode_end(name, steps):
    game = mfg_envs.make_game("beach-bar-1d", size=4, horizon=150)
    reply = oracles.make_oracle(name, steps=steps).best_response(game, None)
    assert any("rollout/ep_rew_mean" in point for _, point in reply.curves)


@pytest.mark.parametrize("options", [{"steps": 100}, {"steps": 1000, "n_envs": 10}])
def test_a_budget_in_which_no_episode_ends_is_refused(options):
    game = mfg_envs.make_game("beach-bar-1d", size=4, horizon=150)
    with pytest.raises(ValueError, match="no episode ends"):
        oracles.make_oracle("ppo", **options).hyperparameters_for(game)
