"""Invalid action masking (Huang and Ontañón, 2022) for SB3's policies.

The logit or Q-value of a forbidden action is replaced by a large negative number. The mask is read
from the end of the observation, so it also works in a saved model.
"""

import sys
from collections.abc import Callable
from typing import Any

import cloudpickle
import torch

_FORBIDDEN = -1e9  # as a logit or a Q-value; finite, so that an entropy has no 0 * inf
_VALUE_NETWORKS = ("q_net", "q_net_target", "quantile_net", "quantile_net_target")


def _masked(outputs: torch.Tensor, observations: torch.Tensor) -> torch.Tensor:
    """Mask `outputs`, which are (batch, A) or (batch, quantile, A)."""
    forbidden = observations[:, -outputs.shape[-1] :] < 0.5
    return outputs.masked_fill(forbidden[:, None] if outputs.ndim == 3 else forbidden, _FORBIDDEN)


class _Masking:
    """A mixin for a policy class, which masks its networks' outputs with forward hooks."""

    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        networks = [getattr(self, name) for name in _VALUE_NETWORKS if hasattr(self, name)]
        for network in networks:
            network.register_forward_hook(lambda _, inputs, values: _masked(values, inputs[0]))
        if hasattr(self, "action_net"):
            # The action head gets only hidden features, so keep the observations behind them.
            latest: dict[str, torch.Tensor] = {}
            extractor = getattr(self, "pi_features_extractor", self.features_extractor)
            extractor.register_forward_pre_hook(
                lambda _, inputs: latest.update(observations=inputs[0])
            )
            self.action_net.register_forward_hook(
                lambda _, __, out: _masked(out, latest["observations"])
            )
        elif not networks:
            raise ValueError("its policy has neither logits nor Q-values, so it cannot be masked")


def masked_policy(algorithm: Callable[..., Any], policy: type | str) -> type | str:
    """Return a masked subclass of a policy class, or of one that `algorithm` knows by name."""
    base = getattr(algorithm, "policy_aliases", {}).get(policy, policy)
    # SB3 itself refuses a name that it does not know.
    return type(f"Masked{base.__name__}", (_Masking, base), {}) if isinstance(base, type) else base


cloudpickle.register_pickle_by_value(sys.modules[__name__])  # a saved model then needs only SB3
