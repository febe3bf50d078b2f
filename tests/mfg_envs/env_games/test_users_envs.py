"""Envs as people write them: each is played rightly, or refused with the cause."""

import random

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers

import egta
import mfg_envs
import oracles
from mfg_envs import EnvGame, InputError
from tests.support.env_games import Constant, Roads, Signal, unjudged

pytestmark = pytest.mark.filterwarnings("ignore:No learner")


class Walk(gymnasium.Env):
    observation_space = spaces.Box(-99, 99, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, seed=None):
        super().reset(seed=seed)
        self.x = 0.0
        return self.see(), {}

    def see(self):
        return np.float32([self.x])

    def move(self, action):
        return action.item()

    def step(self, action):
        self.x += self.move(action)
        return self.see(), self.x, False, False, {}


def walk(**members):
    return type("Changed", (Walk,), members)


class Gives(oracles.Responder):
    def __init__(self, policy):
        self.policy = policy

    def respond(self, request):
        return oracles.Reply(self.policy)


def solve(env, action=1, iterations=0, **options):
    arguments = unjudged(16) | {"oracle": Gives(Constant(action)), "iterations": iterations}
    return egta.solve(EnvGame(env, horizon=3, **options), **arguments)


def env_of(env):
    return gymnasium.make("mfg_envs/Game-v0", game=EnvGame(env, horizon=3))


@pytest.mark.parametrize(
    ("space", "action"), [(spaces.Discrete(2), 1), (spaces.MultiBinary(2), [1, 1])]
)
def test_every_strategy_obeys_the_envs_mask(space, action):
    def action_masks(self):
        return [True, self.x < 1] + [False, True] * bool(space.shape)

    def move(self, action):
        first, *others = np.ravel(action)
        assert space.contains(action)
        assert first == 0 or self.x < 1
        assert all(others)
        return first

    masked = walk(action_space=space, action_masks=action_masks, move=move)
    result = solve(masked, action, iterations=1)
    assert egta.rollout(result, 30).states[0, -1].max() == 1
    env = env_of(masked)
    env.reset(seed=0)
    seen, *_ = env.step(np.array(action))
    mask = env.get_wrapper_attr("action_masks")()
    assert seen["action_mask"].tolist() == mask.tolist() == action_masks(env.unwrapped)
    assert np.ravel(result.agent().predict(seen, episode_start=True)[0])[0] == 0
    assert not result.act(1, [([1.0], mask)] * 20).reshape(20, -1)[:, 0].any()
    with pytest.raises(InputError, match="pair with its action_masks"):
        result.act(1, [[1.0]])


def test_a_policy_that_takes_action_masks_gets_them():
    class LastAllowed:
        def predict(
            self, seen, state=None, episode_start=None, deterministic=False, action_masks=None
        ):
            return action_masks.cumsum(axis=1).argmax(axis=1), None

    masked = walk(action_space=spaces.Discrete(4), action_masks=lambda self: [1, 1, 1, 0])
    arguments = unjudged(16) | {"oracle": Gives(LastAllowed()), "iterations": 1}
    best = egta.solve(EnvGame(masked, horizon=3), **arguments).policy[0].strategies[-1]
    seen, _ = env_of(masked).reset()
    assert [best.predict(seen)[0] for _ in range(10)] == [2] * 10


def test_arrays_that_the_copies_share_are_read_in_time():
    seen, described = np.zeros(1, np.float32), np.zeros(1)

    def see(self):
        seen[:] = self.x
        return seen

    def features(env, observation):
        described[:] = observation
        return described

    shared = solve(walk(see=see), features=features).mean_field
    assert np.array_equal(shared.states, solve(Walk).mean_field.states)


def own(generator):
    return {
        "__init__": lambda self: setattr(self, "rng", generator()),
        "move": lambda self, _: self.rng.random(),
    }


def seeding_reset(self, seed=None):
    np.random.seed(seed)  # noqa: NPY002
    self.x = np.random.random()  # noqa: NPY002
    return self.see(), {}


@pytest.mark.parametrize(
    "members",
    [
        {"move": lambda *_: np.random.normal()},  # noqa: NPY002
        {"move": lambda *_: random.random()},
        {"move": lambda *_: torch.rand(()).item()},
        {"move": lambda self, _: self.observation_space.sample()[0] / 9},
        {"reset": seeding_reset},
        own(np.random.default_rng),
        own(np.random.RandomState),
    ],
)
def test_a_players_luck_depends_on_its_seed_alone_whatever_it_draws_from(members, monkeypatch):
    monkeypatch.setattr("mfg_envs.env_games.copies._WATCHED_CALLS", 0)
    game = EnvGame(walk(**members), horizon=3)

    def play(players, seed):
        envs = gymnasium.make_vec("mfg_envs/Game-v0", num_envs=players, game=game)
        envs.reset(seed=seed)
        return np.array([envs.step(np.ones(players, int))[0][:, 0] for _ in range(9)])

    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    together = play(3, seed=5)
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002
    assert np.array_equal(together[:, 2:], play(1, seed=7))
    assert len(set(together[[2, 6]].ravel())) == 6


def test_no_part_of_an_observation_is_lost_to_its_key():
    sizes = {"a.b": 2, "a_b": 3, "time": 4, "a/b": 5}
    parts = {key: spaces.Discrete(n) for key, n in sizes.items()}
    space = spaces.Dict(parts | {"a": spaces.Dict(b=spaces.Discrete(6))})
    shown = env_of(lambda: Signal(space)).observation_space
    assert sorted(part.n for key, part in shown.items() if key != "time") == [2, 3, 4, 5, 6]


@pytest.mark.parametrize("space", [spaces.Box(0, 1, (2, 2), bool), spaces.Box(0, 1, ())])
def test_a_box_of_bools_or_without_an_axis_is_shown_as_floats(space):
    env = env_of(lambda: Signal(space))
    assert env.observation_space["observation"] == spaces.Box(0, 1, space.shape or (1,))
    assert np.allclose(env.reset()[0]["observation"], env.unwrapped.seen)


def test_step_may_return_what_sb3_accepts():
    def step(self, action):
        if action:
            return None, np.float32([2]), np.array([True]), None, {}
        return 0.0, 1, 0, 0, {}

    played = solve(walk(step=step)).mean_field
    assert np.array_equal(played.rewards[0, 0], 1 + played.actions[0, 0])
    assert np.array_equal(played.playing[0, 1], played.actions[0, 0] == 0)


class SharesItsPlace(Walk):
    place = np.zeros(1)
    x = property(lambda self: self.place[0], lambda self, x: self.place.fill(x))


def set_toll(env, t, crowd, population):
    env.toll = crowd.actions[0].mean()


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (SharesItsPlace, {}, "shares state"),
        (walk(see=lambda self: [np.nan if self.x else 0]), {}, "observation .* must be finite"),
        (walk(observation_space=spaces.Discrete(2), see=lambda self: self.x), {}, "Discrete"),
        (walk(reset=lambda self: (0, {})), {}, "Write reset"),
        (walk(reset=lambda self, seed: np.zeros(2)), {}, "reset returns"),
        (walk(step=lambda *_: (0, 0, 0, {})), {}, "step must return"),
        (lambda: wrappers.NormalizeObservation(Roads()), {}, "NormalizeObservation"),
        (lambda: wrappers.NormalizeReward(Roads()), {}, "NormalizeReward"),
        (lambda: gymnasium.make_vec("CartPole-v1"), {}, "one player's"),
        (type("Zoo", (), {"possible_agents": [0, 1]})(), {}, "PettingZoo"),
        (Walk, {"reward": lambda t, x, a, r, c, i: r - c.states[0].std()}, r"crowd\.weights"),
        (Walk, {"reward": lambda t, x, a, r, c, i: r - len(c.states[0])}, r"crowd\.weights"),
        (Roads, {"before_step": set_toll}, r"before_step .* crowd\.weights"),
    ],
)
def test_an_env_that_cannot_be_solved_is_told_why(env, options, message):
    with pytest.raises(InputError, match=message):
        mfg_envs.check_game(EnvGame(env, horizon=3, **options))


def test_observations_that_do_not_fit_in_memory_are_refused_before_any_step(monkeypatch):
    monkeypatch.setattr("mfg_envs.validation.usable_bytes", lambda: 10**7)
    wide = walk(observation_space=spaces.Box(0, 1, (10**5,)), step=None)
    with pytest.raises(InputError, match="observations of 100,000 numbers"):
        solve(wide, features=lambda env, _: env.x)
