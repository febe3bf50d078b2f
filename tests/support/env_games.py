"""Small Gymnasium envs, games made of them, and oracles that need no training."""

import os

import gymnasium
import numpy as np
from gymnasium import spaces

import egta
import mfg_envs
import oracles


class Roads(gymnasium.Env):
    """The first action picks a road. Road 0 pays 1 at once; road 1 pays 0.6 a step later."""

    observation_space = spaces.Discrete(2)
    action_space = spaces.Discrete(2)
    steps = 0  # of all copies in this process
    toll = 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}

    def step(self, action):
        Roads.steps += 1
        if (fault := os.environ.get("ROADS_FAULT")) and os.path.exists(fault):  # noqa: PTH110
            self.fail(fault)
        if self.place == 1:
            return 1, 0.6, True, False, {}
        self.place = 1
        return 1, (1.0 - self.toll) * (action == 0), action == 0, False, {"road": action}

    def fail(self, fault):
        """Only in a worker, whose parent is the test."""
        if os.getppid() == int(os.environ["ROADS_DRIVER"]):
            if fault.endswith("dies"):
                os._exit(7)
            raise ZeroDivisionError("the road is closed")


def road_share(t, crowd):
    return crowd.weights[0] @ (crowd.actions[0] == 0) * (t == 0)


def roads(cost=1.0, is_coupled=False, **more):
    """Road 0 costs `cost` times its share, which at the equilibrium is 0.4 / cost."""

    def reward(t, features, actions, rewards, crowd, population):
        return rewards - cost * road_share(t, crowd) * (actions == 0)

    def set_toll(env, t, crowd, population):
        env.toll = cost * road_share(t, crowd)

    coupling = {"before_step": set_toll} if is_coupled else {"reward": reward}
    return mfg_envs.EnvGame(lambda: Roads(), horizon=2, **coupling, **more)


class MaskedRoads(Roads):
    """It has a third road, which is closed."""

    action_space = spaces.Discrete(3)

    def action_masks(self):
        return [True, True, False]


def masked_roads():
    return mfg_envs.EnvGame(MaskedRoads, horizon=2)


class Constant:
    """Always takes one action."""

    def __init__(self, action):
        self.action = np.asarray(action)

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        rows = observation["time"] if isinstance(observation, dict) else observation
        return np.array([self.action] * len(rows)), None

    def arrays(self):
        return {"action": self.action}

    @classmethod
    def from_arrays(cls, arrays):
        return cls(arrays["action"])


class BestConstant(oracles.Responder):
    """Plays an episode with each discrete action, and keeps the best."""

    def respond(self, request):
        count = gymnasium.make(
            "mfg_envs/Game-v0", game=request.game, population=request.population
        ).action_space.n
        envs = request.make_envs(int(count))
        envs.reset(seed=request.seed)
        returns, playing, steps = np.zeros(count), np.ones(count, dtype=bool), 0
        weight = 1.0
        while playing.any():
            _, rewards, terminated, _, _ = envs.step(np.arange(count))
            returns += weight * rewards * playing
            weight *= request.discount
            steps += int(playing.sum())
            playing &= ~terminated
        envs.close()
        return oracles.Reply(Constant(returns.argmax()), steps)


def unjudged(players=200):
    """The arguments of a run that trains no network."""
    simulator = egta.make_simulator("sampled", players=players, planner=False)
    return {"oracle": BestConstant(), "simulator": simulator}


class Signal(gymnasium.Env):
    """Shows a random observation of any space, pays for the first action, and may end early."""

    def __init__(self, observation_space, action_space=None):
        self.observation_space = observation_space
        self.action_space = action_space or spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self.seen = self.observation_space.sample()
        return self.seen, {}

    def step(self, action):
        has_ended = bool(self.np_random.random() < 0.3)
        return self.seen, float(np.ravel(action)[0]), has_ended, False, {}


SPACES = {
    "vector": lambda: spaces.Box(-1e3, 1e3, (3,)),
    "matrix": lambda: spaces.Box(-1, 1, (2, 2)),
    "discrete": lambda: spaces.Discrete(5),
    "small image": lambda: spaces.Box(0, 255, (7, 7, 3), np.uint8),
    "large image": lambda: spaces.Box(0, 255, (36, 36, 1), np.uint8),
    "tuple": lambda: spaces.Tuple([spaces.Discrete(3), spaces.MultiBinary(2)]),
    "nested": lambda: spaces.Dict(
        a=spaces.Dict(b=spaces.MultiDiscrete([2, 3])), c=spaces.Box(0, 1, (1,))
    ),
}


def disconnected():
    class Remote(Roads):
        def step(self, action):
            raise ConnectionError("the simulator is down")

    return mfg_envs.EnvGame(Remote, horizon=2)


class Chain(gymnasium.Env):
    """Action 1 leads one link on, and action 0 back to the start. The last link pays `prize`."""

    action_space = spaces.Discrete(2)

    def __init__(self, links, prize=1.0):
        self.observation_space = spaces.Discrete(links)
        self.last, self.prize = links - 1, prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.link = 0
        return 0, {}

    def step(self, action):
        reward = self.prize * (self.link == self.last)
        self.link = min(self.link + 1, self.last) * int(action)
        return self.link, reward, False, False, {}


class Fading(gymnasium.Env):
    """Action 0 pays 0.3. Action 1 pays 1 in the first two steps, and then -1, unseen."""

    observation_space = spaces.Discrete(1)
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock = 0
        return 0, {}

    def step(self, action):
        self.clock += 1
        return 0, (1.0 if self.clock <= 2 else -1.0) if action else 0.3, False, False, {}


class Slider(gymnasium.Env):
    """A point on a line, which moves by up to 0.2 in a step, and loses its distance from 0."""

    observation_space = spaces.Box(-1, 1, (1,))
    action_space = spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-1, 1, 1)
        return self.place.astype(np.float32), {}

    def step(self, action):
        reward = -abs(self.place[0])
        self.place = (self.place + 0.2 * action).clip(-1, 1)
        return self.place.astype(np.float32), reward, False, False, {}


class Idle(oracles.Responder):
    """Never learns anything."""

    def respond(self, request):
        return oracles.Reply(oracles.Network([]))
