"""What differs between a tabular and a particle game for a learner: its env, and its readout."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfg_envs.envs.particle_task import ParticleTask
from mfg_envs.envs.task import Observations
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.network import Network
from oracles.deep.ledger import Ledger
from oracles.deep.vec_env import OracleVecEnv
from oracles.exact import one_hot

_READOUT_BATCH = 8192
_SCALING_PLAYERS = 2000

Memory = dict[str, np.ndarray]


class Lesson(ABC):
    """One reply's env.

    Attributes:
        env: what SB3 trains in.
        memory: what a network trained here needs beside its weights, to be trained further.
        outputs: the width of a network's last layer.
    """

    env: VecEnv
    memory: Memory
    outputs: int

    def require_readable(self, model: Any) -> None:  # noqa: B027
        """Refuse a model whose policy could not be read out, before it is trained."""

    @abstractmethod
    def read_out(self, model: Any) -> Any:
        """The model's greedy policy, as a `Reply` holds it."""

    def preferences(self, model: Any) -> Floats | None:
        """Those of a `Reply`."""
        return None


class TableLesson(Lesson):
    """Observations are scaled already, and the policy becomes a table."""

    def __init__(self, env: OracleVecEnv) -> None:
        self.env, self._ledger = env, Ledger(env.task.game.policy_shape[1:])
        env.on_step = self._ledger.note
        self.memory, self._task = {}, env.task
        self.outputs = env.task.game.n_actions

    def _table(self, function: Callable[[Observations], Any]) -> np.ndarray:
        """(T, X, ...): `function` of every observation, from batched forward passes."""
        task, n_states = self._task, self._task.game.n_states
        batches = np.array_split(np.arange(n_states), -(-n_states // _READOUT_BATCH))
        return np.array(
            [
                np.concatenate([function(task.observe(t, x)) for x in batches])
                for t in range(task.horizon)
            ]
        )

    def read_out(self, model: Any) -> Floats:
        return one_hot(
            self._table(lambda seen: model.predict(seen, deterministic=True)[0]), self.outputs
        )

    def preferences(self, model: Any) -> Floats | None:
        """The learner's logits or Q-values, and what its actions were paid on the spot.

        The former also come for the first half of the horizon alone. What is done then has the
        longest consequences, and the errors at later times would hold a tilt of all times back.
        """
        policy = model.policy
        heads: dict[str, Callable[[torch.Tensor], Any]] = {
            "q_net": lambda seen: policy.q_net(seen),
            "quantile_net": lambda seen: policy.quantile_net(seen).mean(dim=1),
            "action_net": lambda seen: policy.get_distribution(seen).distribution.logits,
        }
        head = next((head for name, head in heads.items() if hasattr(policy, name)), None)
        if head is None or hasattr(policy, "lstm_actor"):
            return None
        with torch.no_grad():
            learned = self._table(lambda seen: head(policy.obs_to_tensor(seen)[0]).cpu().numpy())
        if not hasattr(policy, "action_net"):
            learned = self._ledger.mean_targets(learned.astype(float), model.gamma)
        is_early = np.arange(len(learned))[:, None, None] < len(learned) // 2
        return np.array([learned, learned * is_early, self._ledger.payments()])


class ScaledVecEnv(VecEnvWrapper):
    """Observations are shifted and scaled, and continuous actions run from -1 to 1."""

    def __init__(self, env: OracleVecEnv, shift: Observations, scale: Observations) -> None:
        self._shift, self._scale, self._space = shift, scale, env.action_space
        is_box = isinstance(self._space, spaces.Box)
        super().__init__(env, action_space=spaces.Box(-1, 1, self._space.shape) if is_box else None)

    def _scaled(self, observations: Any) -> Observations:
        return (observations - self._shift) / self._scale

    def reset(self) -> Observations:
        return self._scaled(self.venv.reset())

    def step_async(self, actions: np.ndarray) -> None:
        if isinstance(space := self._space, spaces.Box):
            if not np.isfinite(actions).all():
                raise ValueError("an action is nan")  # which the oracle reports as divergence
            actions = space.low + (actions.astype(float) + 1) / 2 * (space.high - space.low)
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        for info in infos if ended[0] else ():
            info["terminal_observation"] = self._scaled(info["terminal_observation"])
        return self._scaled(observations), rewards, ended, infos


class NetworkLesson(Lesson):
    """The learner works in units of one, and its actor becomes a `Network` in the game's units."""

    def __init__(self, env: OracleVecEnv, task: ParticleTask, memory: Memory) -> None:
        self._rules, self.outputs = task.rules, task.rules.outputs
        fits = "shift" in memory and memory["shift"].shape == task.observation_space.shape
        self.memory = {k: memory[k] for k in ("shift", "scale")} if fits else _scaling(task)
        self.env = ScaledVecEnv(env, **self.memory)

    def require_readable(self, model: Any) -> None:
        self.read_out(model)

    def read_out(self, model: Any) -> Network:
        policy, rules = model.policy, self._rules
        options: dict[str, Any] = {
            **self.memory,
            "output": "argmax" if rules.is_discrete else "clip",
        }
        if hasattr(policy, "action_net") and not policy.squash_output:
            modules = [policy.mlp_extractor.policy_net, policy.action_net]
        elif hasattr(policy, "actor"):
            modules = [getattr(policy.actor, "latent_pi", None), policy.actor.mu]
            policy, options["output"] = policy.actor, "tanh"
        elif name := next((n for n in ("q_net", "quantile_net") if hasattr(policy, n)), None):
            policy = getattr(policy, name)
            modules = [getattr(policy, name)]
        else:
            raise InputError(f"a {type(policy).__name__} cannot be stored as a plain network")
        extractor = getattr(policy.features_extractor, "flatten", policy.features_extractor)
        network = Network.from_torch(extractor, *(m for m in modules if m is not None), **options)
        weight, bias = (array.astype(float) for array in network.layers[-1])
        if network.output == "clip":
            half = (rules.high - rules.low) / 2
            weight, bias = half[:, None] * weight, rules.low + half * (bias + 1)
        elif rules.is_discrete:  # the mean over quantiles, if there are any
            weight = weight.reshape(-1, rules.outputs, weight.shape[1]).mean(axis=0)
            bias = bias.reshape(-1, rules.outputs).mean(axis=0)
        return Network(
            [*network.layers[:-1], (weight, bias)], activation=network.activation, **options
        )


def _scaling(task: ParticleTask) -> Memory:
    """The mean and deviation of the game's features over the frozen crowd. The clock needs none."""
    rules, crowd = task.rules, task.crowd.played.thinned(_SCALING_PLAYERS).states[task.population]
    seen = np.concatenate(
        [rules.features(t, states, task.population) for t, states in enumerate(crowd)]
    )
    mean, deviation = seen.mean(axis=0), seen.std(axis=0)
    # A feature that the crowd barely varies, such as one place's indicator, must not blow up.
    deviation = np.maximum(deviation, np.ptp(seen, axis=0) / 4)
    deviation = np.where(deviation > 1e-6 * np.abs(mean), deviation, np.maximum(np.abs(mean), 1))
    clock = (0, len(rules.clock(0)))
    return {
        "shift": np.pad(mean, clock).astype(np.float32),
        "scale": np.pad(deviation, clock, constant_values=1).astype(np.float32),
    }


def lesson_for(env: OracleVecEnv, memory: Memory) -> Lesson:
    """`memory` is that of the network to be trained further, if any."""
    return (
        NetworkLesson(env, env.task, memory)
        if isinstance(env.task, ParticleTask)
        else TableLesson(env)
    )
