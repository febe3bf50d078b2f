"""The oracle's option `recipe`, which runs of formats 1 and 2 set, in terms of today's options."""

from collections.abc import Callable
from typing import Any

from mfg_envs.inputs.names import parameters
from oracles.deep.hyperparameters import hyperparameter_names


def former_hyperparameters(
    recipe: int, algorithm: Callable[..., Any], given: dict[str, Any]
) -> dict[str, Any]:
    """Return the `given` hyperparameters, and those whose defaults have changed since `recipe`."""
    accepted = hyperparameter_names(algorithm)
    policy = getattr(algorithm, "policy_aliases", {}).get("MlpPolicy")
    of_policy = parameters(policy) if policy else {}
    former: dict[str, Any] = {}
    policy_kwargs: dict[str, Any] = {}
    if recipe < 3 and "gradient_steps" in accepted and given.get("train_freq", 1) == 1:
        former["gradient_steps"] = accepted["gradient_steps"].default
    if recipe < 3 and "gae_lambda" in accepted and not given.get("use_sde"):
        policy_kwargs["log_std_init"] = -1.0  # giving it turns mirrored sampling off
    if recipe < 2 and "n_quantiles" in of_policy:
        policy_kwargs["n_quantiles"] = of_policy["n_quantiles"].default
    policy_kwargs |= given.get("policy_kwargs") or {}
    return former | given | ({"policy_kwargs": policy_kwargs} if policy_kwargs else {})
