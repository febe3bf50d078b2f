"""What an oracle is."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from mfg_envs.inputs.checks import Floats


class OracleError(RuntimeError):
    """An oracle diverged, or returned something that is no policy.

    When `egta.solve` raises it, `result` is the `Result` of the iterations before the failure.
    """

    result: Any = None


@dataclass(frozen=True)
class Reply:
    """A best response, as an oracle returns it.

    Attributes:
        policy: (T, X, A); for a particle game, a `Network`.
        env_steps: the environment steps spent on it.
        curves: training curves, as (env steps into its training, {tag: value}) pairs.
        preferences: optional, in a tabular game: how good it finds each action, (T, X, A), such as
            Q-values or logits; or up to eight such tables. Their level in a state, their scale and
            their entries for forbidden actions make no difference. The loop makes soft strategies
            of them.
    """

    policy: Any
    env_steps: int = 0
    curves: list[tuple[int, dict[str, float]]] = field(default_factory=list, repr=False)
    preferences: Floats | None = field(default=None, repr=False)


@runtime_checkable
class Oracle(Protocol):
    """Finds a best response to a frozen mean field.

    One that remembers things between calls may also have `reset()`, which is called when a run
    starts, and `state_dict()` and `load_state_dict(state)`, which carry a dict of NumPy arrays
    through checkpoints. With `hyperparameters_for(game)`, a run records the dict that it gives.
    """

    def best_response(
        self, game: Any, mean_field: Any, population: int = 0, seed: int = 0
    ) -> Reply:
        """A policy for one player of `population`. The same seed must give the same one."""
        ...
