"""What training needs in each kind of game: an env, and a way to extract the learned policy."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from mfg_envs.envs.particle_task import ParticleTask
from mfg_envs.envs.task import Observations
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.particles.network import Network
from oracles.deep.scaling import ScaledVecEnv, observation_statistics
from oracles.deep.transition_log import TransitionLog
from oracles.deep.vec_env import OracleVecEnv
from oracles.exact import one_hot

_BATCH_SIZE = 8192  # states in one forward pass
_N_COMPARED = 500  # observations on which a copied network must act as its model does
_NOT_A_PERCEPTRON = (
    "the model acts differently from its own Linear layers, which are all that a strategy keeps. "
    "Leave out policy_kwargs.features_extractor_class or the custom policy, and compute features "
    "in the game's observe method"
)


def _is_recurrent(policy: Any) -> bool:
    return any(isinstance(module, torch.nn.RNNBase) for module in policy.modules())


class TrainingSetup(ABC):
    """The env for one best response. It is made from an `OracleVecEnv` and the warm start's arrays.

    Attributes:
        env: The env that SB3 trains in.
        statistics: The observation statistics, which a warm start needs beside the weights.
    """

    env: VecEnv
    statistics: dict[str, np.ndarray]

    @abstractmethod
    def check_extractable(self, model: Any) -> None:
        """Before training, refuse a policy that cannot be extracted, or warn of what is lost."""

    @abstractmethod
    def greedy_policy(self, model: Any) -> Any:
        """Extract the model's deterministic policy, in the form of `Reply.policy`."""

    def preferences(self, model: Any) -> Floats | None:
        """Extract the model's `Reply.preferences`, if it has any."""
        return None

    def wrap_eval_env(self, env: VecEnv) -> VecEnv:
        """Wrap a user's env of the game, so that the model can be evaluated in it."""
        return env

    def save_scaling(self, model_path: Path) -> None:  # noqa: B027
        """Save, beside a model, what it needs to act in a user's env."""


class TabularSetup(TrainingSetup):
    """Observations are scaled already, and the policy is extracted as a table."""

    def __init__(self, env: OracleVecEnv, saved: dict[str, np.ndarray]) -> None:
        self.env = env
        self._task = env.envs.task
        self.statistics = {}
        self._log = env.log = TransitionLog(
            self._task.game.policy_shape[1:], self._task.is_truncated
        )

    def _tabulate(self, function: Callable[[Observations], Any]) -> np.ndarray:
        """Apply `function` to every observation, in batches, and return a table (T, X, ...)."""
        n_states = self._task.game.n_states
        batches = np.array_split(np.arange(n_states), math.ceil(n_states / _BATCH_SIZE))
        return np.array(
            [
                np.concatenate([function(self._task.observe(t, states)) for states in batches])
                for t in range(self._task.game.policy_shape[1])
            ]
        )

    def check_extractable(self, model: Any) -> None:
        if _is_recurrent(model.policy):
            warn(
                f"{type(model).__name__}'s policy is recurrent, but a strategy is a table with no "
                "memory. It is read out with a blank memory at every step, so it may act "
                "differently from the trained policy. A tabular game needs no memory: use ppo"
            )

    def greedy_policy(self, model: Any) -> Floats:
        actions = self._tabulate(lambda obs: model.predict(obs, deterministic=True)[0])
        return one_hot(actions, self._task.game.n_actions)

    def preferences(self, model: Any) -> Floats | None:
        """Return the logits or Q-values, the same for early times only, and the rewards seen.

        The second table covers the first half of the horizon. Early actions have the longest
        consequences, and in the first table the errors at later times can outweigh their gains.
        """
        policy = model.policy
        heads: dict[str, Callable[[torch.Tensor], Any]] = {
            "q_net": lambda obs: policy.q_net(obs),
            "quantile_net": lambda obs: policy.quantile_net(obs).mean(dim=1),
            "get_distribution": lambda obs: policy.get_distribution(obs).distribution.logits,
        }
        head = next((head for name, head in heads.items() if hasattr(policy, name)), None)
        if head is None or _is_recurrent(policy):
            return None
        with torch.no_grad():
            learned = self._tabulate(lambda obs: head(policy.obs_to_tensor(obs)[0]).cpu().numpy())
        if not hasattr(policy, "action_net"):
            learned = self._log.mean_targets(learned.astype(float), model.gamma)
        is_early = np.arange(len(learned))[:, None, None] < len(learned) // 2
        return np.array([learned, learned * is_early, self._log.immediate_rewards()])


class ParticleSetup(TrainingSetup):
    """The learner works in scaled units, and its actor becomes a `Network` in the game's units."""

    env: ScaledVecEnv

    def __init__(self, env: OracleVecEnv, saved: dict[str, np.ndarray]) -> None:
        self._task = cast(ParticleTask, env.envs.task)
        if "shift" in saved and saved["shift"].shape == self._task.observation_space.shape:
            self.statistics = {"shift": saved["shift"], "scale": saved["scale"]}
        else:
            self.statistics = observation_statistics(self._task)
        self.env = ScaledVecEnv(env, self.statistics)

    def wrap_eval_env(self, env: VecEnv) -> VecEnv:
        normaliser = unwrap_vec_normalize(env)
        if normaliser is not None and normaliser.norm_obs:
            raise InputError(
                "give EvalCallback an env without VecNormalize: the oracle scales it as it does "
                "the training env"
            )
        return ScaledVecEnv(env, self.statistics)

    def save_scaling(self, model_path: Path) -> None:
        """Write `NAME-vecnormalize.pkl` beside the model `NAME.zip`, for `VecNormalize.load`."""
        normaliser: Any = VecNormalize(
            self.env.venv, training=False, norm_reward=False, clip_obs=np.inf, epsilon=0.0
        )
        normaliser.observation_space = self.env.observation_space  # a loaded model checks both
        normaliser.action_space = self.env.action_space
        normaliser.obs_rms.mean = self.statistics["shift"].astype(float)
        normaliser.obs_rms.var = self.statistics["scale"].astype(float) ** 2
        normaliser.save(str(model_path.with_name(f"{model_path.stem}-vecnormalize.pkl")))

    def check_extractable(self, model: Any) -> None:
        name = type(model).__name__
        if _is_recurrent(model.policy):
            raise InputError(
                f"{name}'s policy is recurrent, and a strategy in a particle game has no memory: "
                "use ppo, and put what a player must remember into its state"
            )
        actor = getattr(model.policy, "actor", model.policy)
        if any(type(module).__name__.startswith("BatchRenorm") for module in actor.modules()):
            raise InputError(
                f"{name}'s actor has batch normalisation, and a strategy in a particle game has "
                "only Linear layers and activations: use sac"
            )
        self.greedy_policy(model)

    def greedy_policy(self, model: Any) -> Network:
        network = self._copy_actor(model.policy)
        self._require_same_actions(network, model)
        return network

    def _copy_actor(self, policy: Any) -> Network:
        """Copy the layers that choose actions, with the scaling of actions folded into the last."""
        rules = self._task.rules
        is_squashed = not rules.is_discrete and policy.squash_output
        if hasattr(policy, "mlp_extractor"):
            modules = [policy.mlp_extractor.policy_net, policy.action_net]
        elif hasattr(policy, "action_net"):
            modules = [policy.action_net]
        elif hasattr(policy, "actor"):
            policy = policy.actor
            modules = [getattr(policy, "latent_pi", None), policy.mu]
            if getattr(policy, "use_sde", False) and policy.clip_mean > 0:
                raise InputError("a strategy cannot hold clip_mean: set policy_kwargs.clip_mean=0")
        elif hasattr(policy, "q_net") or hasattr(policy, "quantile_net"):
            name = "q_net" if hasattr(policy, "q_net") else "quantile_net"
            policy = getattr(policy, name)
            modules = [getattr(policy, name)]  # SB3 gives the layers within the same name
        else:
            raise InputError(f"a {type(policy).__name__} cannot be stored as a plain network")
        extractor = getattr(policy.features_extractor, "flatten", policy.features_extractor)
        network = Network.from_torch(extractor, *(m for m in modules if m is not None))
        if network.layers[0][0].shape[1:] != self.env.observation_space.shape:
            raise InputError(_NOT_A_PERCEPTRON)
        weight, bias = (array.astype(float) for array in network.layers[-1])
        output = "tanh"
        if rules.is_discrete:  # take the mean over quantiles, if there are any
            output = "argmax"
            weight = weight.reshape(-1, rules.outputs, weight.shape[1]).mean(axis=0)
            bias = bias.reshape(-1, rules.outputs).mean(axis=0)
        elif not is_squashed:
            output = "clip"
            half_range = (rules.high - rules.low) / 2
            weight = half_range[:, None] * weight
            bias = rules.low + half_range * (bias + 1)
        return Network(
            [*network.layers[:-1], (weight, bias)],
            activation=network.activation,
            output=output,
            shift=self.statistics["shift"],
            scale=self.statistics["scale"],
        )

    def _require_same_actions(self, network: Network, model: Any) -> None:
        """Compare the copy with `model.predict`, on some players' observations at every step."""
        rules = self._task.rules
        by_time = self._task.sample_observations(math.ceil(_N_COMPARED / rules.horizon))
        observations = np.concatenate(by_time[:-1])
        predicted = model.predict(self.env.standardise(observations), deterministic=True)[0]
        outputs = network(observations)
        if rules.is_discrete:  # rounding may break a tie either way
            taken = rules.indicators(rules.choose(outputs)) - rules.indicators(predicted)
            errors = (outputs * taken).sum(axis=1)
            tolerance = 1e-4 * np.abs(outputs).max()
        else:
            actions = network.continuous_actions(rules, outputs)
            errors = np.abs(actions - self.env.in_game_units(predicted)).reshape(len(actions), -1)
            tolerance = 1e-4 * (rules.high - rules.low)
        if (errors > tolerance).any():
            raise InputError(_NOT_A_PERCEPTRON)


SETUPS: dict[str, Callable[..., TrainingSetup]] = {
    "tabular": TabularSetup,
    "stationary": TabularSetup,
    "particle": ParticleSetup,
    "common-noise": ParticleSetup,
}
