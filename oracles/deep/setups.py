"""What differs between a tabular and a particle game for a learner: its env, and its readout."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from mfg_envs.envs.particle_task import ParticleTask
from mfg_envs.envs.task import Observations, Task
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.network import Network
from oracles.deep.scaling import ScaledVecEnv, Scaling
from oracles.deep.transition_log import TransitionLog
from oracles.deep.vec_env import OracleVecEnv
from oracles.exact import one_hot

_READOUT_BATCH = 8192
_COMPARED = 500  # observations on which a copied network must act as its model does
_NOT_A_PERCEPTRON = (
    "the model acts differently from its own Linear layers, which are all that a strategy keeps. "
    "Leave out policy_kwargs.features_extractor_class or the custom policy, and compute features "
    "in the game's observe method"
)

Memory = dict[str, np.ndarray]


class TrainingSetup(ABC):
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

    def in_learner_units(self, env: VecEnv) -> VecEnv:
        """A public env of the game, wrapped so that the model can be evaluated in it."""
        return env

    def save_scaling(self, model_path: Path) -> None:  # noqa: B027
        """Save, beside a model, what it needs to act in a public env."""


class TabularSetup(TrainingSetup):
    """Observations are scaled already, and the policy becomes a table."""

    def __init__(self, env: OracleVecEnv, task: Task, memory: Memory) -> None:
        self.env, self._log = env, TransitionLog(env.task.game.policy_shape[1:])
        env.on_step = self._log.add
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
            learned = self._log.mean_targets(learned.astype(float), model.gamma)
        is_early = np.arange(len(learned))[:, None, None] < len(learned) // 2
        return np.array([learned, learned * is_early, self._log.immediate_rewards()])


class ParticleSetup(TrainingSetup):
    """The learner works in scaled units, and its actor becomes a `Network` in the game's units."""

    env: ScaledVecEnv

    def __init__(self, env: OracleVecEnv, task: ParticleTask, memory: Memory) -> None:
        self._task = task
        self.outputs = task.rules.outputs
        if "shift" in memory and memory["shift"].shape == task.observation_space.shape:
            scaling = Scaling(memory["shift"], memory["scale"])
        else:
            scaling = Scaling.of_crowd(task)
        self.memory = {"shift": scaling.shift, "scale": scaling.scale}
        self.env = ScaledVecEnv(env, scaling)

    def in_learner_units(self, env: VecEnv) -> VecEnv:
        normaliser = unwrap_vec_normalize(env)
        if normaliser is not None and normaliser.norm_obs:
            raise InputError(
                "give EvalCallback an env without VecNormalize: the oracle scales it as it does "
                "the training env"
            )
        return ScaledVecEnv(env, self.env.scaling)

    def save_scaling(self, model_path: Path) -> None:
        self.env.save_scaling(model_path)

    def require_readable(self, model: Any) -> None:
        self.read_out(model)

    def read_out(self, model: Any) -> Network:
        network = self._copy(model.policy)
        self._require_same_actions(network, model)
        return network

    def _copy(self, policy: Any) -> Network:
        rules = self._task.rules
        output = "argmax" if rules.is_discrete else "tanh" if policy.squash_output else "clip"
        if hasattr(policy, "action_net"):
            modules = [policy.mlp_extractor.policy_net, policy.action_net]
        elif hasattr(policy, "actor"):
            policy = policy.actor
            modules = [getattr(policy, "latent_pi", None), policy.mu]
            if getattr(policy, "use_sde", False) and policy.clip_mean > 0:
                raise InputError("a strategy cannot hold clip_mean: set policy_kwargs.clip_mean=0")
        elif name := next((n for n in ("q_net", "quantile_net") if hasattr(policy, n)), None):
            policy = getattr(policy, name)
            modules = [getattr(policy, name)]
        else:
            raise InputError(f"a {type(policy).__name__} cannot be stored as a plain network")
        extractor = getattr(policy.features_extractor, "flatten", policy.features_extractor)
        network = Network.from_torch(extractor, *(m for m in modules if m is not None))
        if network.layers[0][0].shape[1:] != self.env.observation_space.shape:
            raise InputError(_NOT_A_PERCEPTRON)
        weight, bias = (array.astype(float) for array in network.layers[-1])
        if output == "clip":
            half = (rules.high - rules.low) / 2
            weight = half[:, None] * weight
            bias = rules.low + half * (bias + 1)
        elif rules.is_discrete:  # the mean over quantiles, if there are any
            weight = weight.reshape(-1, rules.outputs, weight.shape[1]).mean(axis=0)
            bias = bias.reshape(-1, rules.outputs).mean(axis=0)
        options: dict[str, Any] = {
            "activation": network.activation,
            "output": output,
            **self.memory,
        }
        return Network([*network.layers[:-1], (weight, bias)], **options)

    def _require_same_actions(self, network: Network, model: Any) -> None:
        """Compare the copy with `model.predict`, on some of the crowd's players at every time."""
        rules = self._task.rules
        population = self._task.population
        crowd = self._task.crowd.played.thinned(-(-_COMPARED // rules.horizon)).states[population]
        observations = np.concatenate(
            [rules.observe(t, crowd[t], population) for t in range(rules.horizon)]
        )
        predicted = model.predict(self.env.scaling(observations), deterministic=True)[0]
        outputs = network(observations)
        if rules.is_discrete:  # rounding may break a tie either way
            errors = outputs.max(axis=1) - outputs[np.arange(len(outputs)), predicted]
            slack = 1e-4 * np.abs(outputs).max()
        else:
            actions = network.continuous_actions(rules, outputs)
            errors = np.abs(actions - self.env.in_game_units(predicted)).reshape(len(actions), -1)
            slack = 1e-4 * (rules.high - rules.low)
        if (errors > slack).any():
            raise InputError(_NOT_A_PERCEPTRON)


_SETUPS: dict[str, Callable[..., TrainingSetup]] = {
    "tabular": TabularSetup,
    "particle": ParticleSetup,
}


def setup_for(env: OracleVecEnv, memory: Memory) -> TrainingSetup:
    """`memory` is that of the network to be trained further, if any."""
    return _SETUPS[env.task.kind](env, env.task, memory)
