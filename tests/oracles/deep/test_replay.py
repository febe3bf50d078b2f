"""Deep oracles that learn from an `EnvGame`'s stored steps."""

import gymnasium
import numpy as np
import pytest

import egta
import oracles
from benchmarks.measures.env_truth import TableGame, mean_return
from mfg_envs import EnvGame
from mfg_envs.env_games.players import CheckedEnvGame
from oracles.deep.imitation import best_steps
from oracles.deep.replay import StoredReplayBuffer, own_steps
from oracles.learned.exploration import learned_model
from oracles.learned.markov import has_clock
from tests.support.env_games import (
    SPACES,
    Chain,
    Constant,
    Fading,
    Idle,
    Roads,
    Signal,
    Slider,
    roads,
)
from tests.support.helpers import events, on_most_seeds

pytestmark = pytest.mark.usefixtures("no_figure_files", "no_reports")


def sampled(players, **more):
    return egta.make_simulator("sampled", players=players, **more)


def replayed(game, steps=600):
    """Return the buffer of a new DQN, and 2,000 of its transitions with their times."""
    request = oracles.Request(game, stored_steps=own_steps(oracles.Request(game), steps))
    learner = oracles.make_oracle("dqn", centre_rewards=False).learner
    with learner.trainer(request, 1000, 1000, {}) as trainer:
        buffer = trainer.model.replay_buffer
        batch = buffer.sample(2000)
    times = np.rint((batch.observations["time"][:, 0].numpy() + 1) / 2 * game.horizon)
    return buffer, batch, times


def test_a_replayed_step_is_priced_for_its_new_time_and_ends_at_the_time_limit():
    def reward(t, features, actions, rewards, crowd, population):
        return rewards + 10 * t + 100 * features.argmax(axis=1)

    game = EnvGame(lambda: gymnasium.wrappers.TimeLimit(Chain(3), 4), horizon=6, reward=reward)
    buffer, batch, times = replayed(game)
    links = batch.observations["observation"].numpy()
    assert isinstance(buffer, StoredReplayBuffer)
    assert batch.rewards[:, 0].numpy() == pytest.approx((links == 2) + 10 * times + 100 * links)
    assert np.array_equal(batch.dones[:, 0], times == 3)
    following = np.minimum(links + 1, 2) * batch.actions[:, 0].numpy()
    assert np.array_equal(batch.next_observations["observation"], following)
    assert ((links == 2) & (times == 0)).any()  # which no episode has


def test_a_step_keeps_its_time_if_the_env_has_a_clock():
    _, batch, times = replayed(EnvGame(Fading, horizon=6))
    expected = np.where(batch.actions[:, 0], np.where(times < 2, 1, -1), 0.3)
    assert batch.rewards[:, 0].numpy() == pytest.approx(expected)


def test_target_values_are_clipped_at_the_best_possible_return():
    """A step pays at most 1, and an episode has five."""
    game = EnvGame(lambda: Chain(3), horizon=5)
    request = oracles.Request(game, stored_steps=own_steps(oracles.Request(game), 600))
    learner = oracles.make_oracle("dqn", centre_rewards=False).learner
    with learner.trainer(request, 1000, 1000, {}) as trainer:
        policy = trainer.model.policy
        observations = trainer.model.replay_buffer.sample(500).observations
    for network in (policy.q_net, policy.q_net_target):
        network.q_net[-1].bias.data[:] = 100
    assert (policy.q_net_target(observations) == 5).all()
    assert (policy.q_net(observations) > 90).all()


class TiringSlider(Slider):
    def reset(self, **arguments):
        self.strength = 1.0
        return super().reset(**arguments)

    def step(self, action):
        self.strength *= 0.7
        return super().step(action * self.strength)


@pytest.mark.parametrize(
    ("game", "expected"),
    [
        (lambda: TableGame("lake 4x4").game(), False),
        (lambda: EnvGame(Slider, horizon=10), False),
        (lambda: EnvGame("Pendulum-v1", horizon=50), False),
        (lambda: EnvGame(TiringSlider, horizon=10), True),
    ],
)
def test_a_clock_is_found_only_where_there_is_one(game, expected):
    store = learned_model(CheckedEnvGame(game()), 0, 3000, 0, 128).store
    assert has_clock(np.concatenate([batch.steps for batch in store.batches])) == expected


def test_the_best_steps_are_those_of_the_best_episodes():
    game = EnvGame(lambda: Chain(4), horizon=4)
    request = oracles.Request(game)
    envs = request.make_envs(1)
    observations, actions = best_steps(envs.task, own_steps(request, 2000))
    times = envs.task.spaces.times_of(observations)
    assert np.array_equal(observations["observation"], times)
    assert actions[times < 3].all()


@pytest.mark.parametrize("oracle", ["dqn", "ppo"])
def test_a_reward_that_random_actions_never_reach_is_learned(oracle):
    """They would reach it in one episode of 2**13."""
    game = EnvGame(lambda: Chain(14), horizon=16)

    def works(seed):
        reply = oracles.make_oracle(oracle, steps=8000).best_response(game, None, seed=seed)
        assert 7000 < reply.env_steps <= 8000
        return mean_return(game, reply.policy, None, 2) >= 2

    assert on_most_seeds(works)


@pytest.mark.filterwarnings("ignore:No learner", "ignore:a best response")
@pytest.mark.parametrize("is_coupled", [False, True])
def test_env_steps_count_exploration_and_the_episodes_of_the_statistics(is_coupled):
    class Counted(Slider):
        steps = 0

        def step(self, action):
            Counted.steps += 1
            return super().step(action)

    game = EnvGame(Counted, horizon=5, before_step=(lambda *_: None) if is_coupled else None)
    arguments = {"oracle": Idle(), "simulator": sampled(8, planner=False), "iterations": 0}
    mean_field = egta.solve(game, **arguments).mean_field
    Counted.steps = 0
    reply = oracles.make_oracle("sac", steps=100).best_response(game, mean_field)
    assert reply.env_steps == Counted.steps


def test_the_default_oracle_follows_the_actions():
    def default(game):
        return egta.kinds.kind_for(game).oracle_for(game)

    several = gymnasium.spaces.MultiDiscrete([2, 2])
    assert default(roads()) == "dqn"
    assert default(EnvGame(Slider, horizon=2)) == "ppo"
    assert default(roads(is_coupled=True)) == "ppo"
    assert default(EnvGame([Roads, Slider], horizon=2)) == "ppo"
    assert default(EnvGame(lambda: Signal(SPACES["discrete"](), several), horizon=2)) == "ppo"


@pytest.mark.filterwarnings("ignore:a best response")
def test_a_run_of_dqn_resumes_exactly_and_its_judge_changes_nothing(tmp_path):
    def run(folder, iterations, planner):
        oracle = {"name": "dqn", "steps": 600}
        simulator = {"name": "sampled", "players": 40, "planner": planner}
        settings = {"oracle": oracle, "simulator": simulator, "iterations": iterations}
        return egta.train(tmp_path / folder, game=roads(2.0), **settings)

    whole = run("whole", 2, True)
    run("parts", 1, False)
    parts = run("parts", 2, False)
    for key in ("weights", "env_steps", "stored_steps"):
        assert [row[key] for row in parts.history] == [row[key] for row in whole.history]
    assert whole.history[0]["env_steps"] > 600 + 3000  # with the exploration
    assert whole.history[1]["strategies"] == [3]  # with the Boltzmann policy


def test_capture_is_the_share_of_the_planners_gain(tmp_path):
    """The actions pay 0, 3 and 4.5, so the second gains 0.5 over their mean, of a possible 2."""

    class Second(oracles.Responder):
        def respond(self, request):
            return oracles.Reply(Constant(1))

    def reward(t, features, actions, rewards, crowd, population):
        return np.array([0, 3, 4.5])[actions]

    game = EnvGame(lambda: Signal(SPACES["discrete"]()), horizon=1, reward=reward)
    result = egta.train(tmp_path, game=game, oracle=Second(), simulator=sampled(100), iterations=0)
    assert result.history[0]["capture"] == pytest.approx(0.25, abs=0.2)
    assert events(tmp_path).Scalars("egta/capture")[0].value == pytest.approx(0.25, abs=0.2)


def test_a_best_response_that_earns_clearly_less_than_the_population_is_reported():
    game = EnvGame(lambda: Chain(4), horizon=8)
    solved = egta.solve(game, oracle="planner", simulator=sampled(16), iterations=1)
    with pytest.warns(UserWarning, match="the oracle has failed.*raise oracle.steps"):
        egta.solve(game, oracle=Idle(), simulator=sampled(16), start=solved, iterations=0)
