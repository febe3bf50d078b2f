"""Our parts of a network: the features extractor of an `EnvGame`, masking and scaling.

This module is pickled by value, so that a saved model needs only SB3. So at run time, its classes
may use nothing else of ours.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common import preprocessing
from stable_baselines3.common.policies import BaseModel, BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, NatureCNN
from torch import nn

from mfg_envs.core.spaces import Batch

MASK = "action_mask"  # its key in a Dict observation
LEAST_SIDE = 36  # of an image that NatureCNN can take
_IMAGE_FEATURES = 256
_FLAT = "observation"  # the key under which a flat observation is kept
_FORBIDDEN = -1e9  # as a logit or a Q-value; finite, so that an entropy has no 0 * inf
_VALUE_NETWORKS = ("q_net", "q_net_target", "quantile_net", "quantile_net_target")


class _Standardise(nn.Module):
    """Flattens a part of the observations, and standardises it with fixed statistics."""

    shift: torch.Tensor
    scale: torch.Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("shift", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))

    def fit(self, samples: torch.Tensor) -> None:
        rows = samples.flatten(1)
        extent = rows.amax(dim=0) - rows.amin(dim=0)
        # A number that seldom varies, or that has not yet varied, must not blow up.
        scale = torch.maximum(rows.std(dim=0, correction=0), extent / 4)
        self.scale.copy_(torch.where(extent > 0, scale, float(scale.max()) or 1.0))
        self.shift.copy_(rows.mean(dim=0))

    def forward(self, part: torch.Tensor) -> torch.Tensor:
        return (part.flatten(1) - self.shift) / self.scale


class StandardisingExtractor(BaseFeaturesExtractor):
    """Joins the parts of an observation into one vector.

    A large image goes through NatureCNN. Any other `Box` is standardised, as by a `VecNormalize`
    that no longer trains. Discrete parts arrive one-hot, and stay so.

    SB3's own fails on a small image, such as MiniGrid's, and leaves numbers in the env's units, in
    which MountainCar's speed is too small to be noticed.

    Attributes:
        columns: Where each part lies among the features, by its key.
    """

    def __init__(self, observation_space: spaces.Space) -> None:
        parts: dict[str, Any] = getattr(observation_space, "spaces", {_FLAT: observation_space})
        modules: list[nn.Module] = []
        columns = {}
        size = 0
        for key, space in parts.items():
            if preprocessing.is_image_space(space) and min(space.shape[1:]) >= LEAST_SIDE:
                width = _IMAGE_FEATURES
                modules.append(NatureCNN(space, width))
            else:
                width = preprocessing.get_flattened_obs_dim(space)
                is_numeric = isinstance(space, spaces.Box) and key != "time"
                modules.append(_Standardise(width) if is_numeric else nn.Flatten())
            columns[key] = slice(size, size + width)
            size += width
        super().__init__(observation_space, size)
        self.columns = columns
        self.parts = nn.ModuleList(modules)
        self.has_statistics = any(isinstance(module, _Standardise) for module in modules)

    def pairs(self, observations: Batch) -> Iterator[tuple[nn.Module, torch.Tensor]]:
        """Yield each module with its part of the preprocessed `observations`."""
        by_key = observations if isinstance(observations, dict) else {_FLAT: observations}
        return zip(self.parts, map(by_key.__getitem__, self.columns), strict=True)

    def forward(self, observations: Batch) -> torch.Tensor:
        return torch.cat([module(part) for module, part in self.pairs(observations)], dim=1)


def fit_extractors(policy: BasePolicy, observations: Batch) -> None:
    """Give the statistics of the env's `observations` to any such extractors in `policy`."""
    tensors, _ = policy.obs_to_tensor(observations)
    space = policy.observation_space
    prepared = preprocessing.preprocess_obs(tensors, space, policy.normalize_images)
    for extractor in policy.modules():
        if isinstance(extractor, StandardisingExtractor):
            for module, part in extractor.pairs(prepared):
                if isinstance(module, _Standardise):
                    module.fit(part)


def _masked(outputs: torch.Tensor, observations: Batch) -> torch.Tensor:
    """Mask `outputs`, which are (batch, A) or (batch, quantile, A)."""
    is_dict = isinstance(observations, dict)
    mask = observations[MASK] if is_dict else observations[:, -outputs.shape[-1] :]
    forbidden = mask < 0.5
    return outputs.masked_fill(forbidden[:, None] if outputs.ndim == 3 else forbidden, _FORBIDDEN)


class Masked:
    """A mixin for a policy class: invalid action masking (Huang and Ontañón, 2022).

    Forward hooks replace the logit or Q-value of a forbidden action by a large negative number. The
    mask is read from the observation, so it also works in a saved model.
    """

    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        networks = [getattr(self, name) for name in _VALUE_NETWORKS if hasattr(self, name)]
        for network in networks:
            network.register_forward_hook(lambda _, inputs, values: _masked(values, inputs[0]))
        if hasattr(self, "action_net"):
            # The action head gets only hidden features, so keep the observations behind them.
            latest: dict[str, Batch] = {}
            extractor = getattr(self, "pi_features_extractor", self.features_extractor)
            extractor.register_forward_pre_hook(lambda _, inputs: latest.update(seen=inputs[0]))
            self.action_net.register_forward_hook(lambda _, __, out: _masked(out, latest["seen"]))
        elif not networks:
            raise ValueError("its policy has neither logits nor Q-values, so it cannot be masked")


class _Standardising(BaseModel):
    """Standardises observations before SB3 rounds them to float32."""

    statistics: np.ndarray  # the shift and the scale, (2, size)

    def extract_features(self, obs: Any, features_extractor: BaseFeaturesExtractor) -> torch.Tensor:
        shift, scale = torch.as_tensor(self.statistics, device=obs.device)
        return super().extract_features((obs - shift) / scale, features_extractor)


class Scaled:
    """A mixin for a policy class, whose weights were trained in a `ScaledVecEnv`.

    The policy takes the game's own observations, and gives actions in the game's units.
    """

    def __init__(self: Any, *args: Any, statistics: np.ndarray | None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._squash_output = True  # SB3 then passes continuous actions through `unscale_action`
        self.statistics = statistics
        for part in self.modules():
            if isinstance(part, BaseModel) and statistics is not None:
                # An actor-critic policy calls its base class's `extract_features`, so ours is last.
                part.__class__ = type(type(part).__name__, (type(part), _Standardising), {})
                vars(part)["statistics"] = statistics

    def unscale_action(self: Any, scaled_action: np.ndarray) -> np.ndarray:
        """Convert actions from -1 to 1, or beyond, to actions within the game's bounds."""
        actions = BasePolicy.unscale_action(self, scaled_action)
        return np.clip(actions, self.action_space.low, self.action_space.high)


MIXINS = {"Masked": Masked, "Scaled": Scaled}


def with_mixin(name: str, base: type) -> type:
    """Return a subclass of the policy class `base`, with one of the `MIXINS`."""
    return type(name + base.__name__, (MIXINS[name], base), {"mixed_from": (name, base)})


def masked_policy(algorithm: Callable[..., Any], policy: type | str) -> type | str:
    """Return a masked subclass of a policy class, or of one that `algorithm` knows by name."""
    base = getattr(algorithm, "policy_aliases", {}).get(policy, policy)
    # SB3 itself refuses a name that it does not know.
    return with_mixin("Masked", base) if isinstance(base, type) else base


cloudpickle.register_pickle_by_value(sys.modules[__name__])
