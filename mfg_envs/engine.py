"""The rollout engine: it steps groups of players through an episode, in any kind of game.

At each time, everyone chooses an action. Then the statistics of the mean field are computed, and
rewards and transitions use them. At the horizon there are no actions, and the final reward is paid.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mfg_envs.inputs.checks import Floats, overflow

# Gives the summary of the mean field at a time. It may read the players' states and actions.
Summarise = Callable[[int], Any]


class Group(Protocol):
    """Some players of one population. Arrays have an entry for each player."""

    states: NDArray[Any]
    actions: Any

    def act(self, t: int) -> None:
        """Choose `actions`."""

    def rewards(self, t: int, summary: Any) -> Floats:
        """What the actions pay, undiscounted. At the horizon, the final reward."""

    def move(self, t: int, summary: Any) -> None:
        """Replace `states` by the next ones."""


def simulate(
    horizon: int, groups: Sequence[Group], summarise: Summarise
) -> Iterator[tuple[int, Any]]:
    """Yield each time from 0 to `horizon` with its summary, after the groups act."""
    for t in range(horizon):
        for group in groups:
            group.act(t)
        summary = summarise(t)
        yield t, summary
        for group in groups:
            group.move(t, summary)
    yield horizon, summarise(horizon)


def discounted_returns(
    discounts: Floats, scored: Sequence[Group], summarise: Summarise, others: Sequence[Group] = ()
) -> Floats:
    """(group, n), of the `scored` groups. The `others` shape the mean field, but are not scored."""
    returns = np.zeros((len(scored), len(scored[0].states)))
    with np.errstate(over="ignore", invalid="ignore"):
        for t, summary in simulate(len(discounts) - 1, [*others, *scored], summarise):
            for total, group in zip(returns, scored, strict=True):
                total += discounts[t] * group.rewards(t, summary)
        if not np.isfinite(returns.sum()):
            raise overflow()
    return returns


def record_episodes(
    horizon: int, discount: float, groups: Sequence[Group], summarise: Summarise
) -> tuple[NDArray[Any], NDArray[Any], Floats]:
    """The states (group, T+1, n, ...), actions (group, T, n, ...) and rewards (group, T, n).

    As in an env, the last step's reward includes the discounted final reward.
    """
    first = groups[0].states
    states = np.empty((len(groups), horizon + 1, *first.shape), first.dtype)
    rewards = np.empty((len(groups), horizon, len(first)))
    actions: list[list[NDArray[Any]]] = [[] for _ in groups]
    for t, summary in simulate(horizon, groups, summarise):
        for k, group in enumerate(groups):
            states[k, t] = group.states
            if t < horizon:
                actions[k].append(group.actions)
                rewards[k, t] = group.rewards(t, summary)
            else:
                rewards[k, -1] += discount * group.rewards(t, summary)
    return states, np.array(actions), rewards


def systematic_sample(weights: Floats, players: int, offset: float) -> list[slice]:
    """Systematic sampling: the players of each strategy, rounded by an `offset` in [0, 1)."""
    quantiles = (np.arange(players) + offset) / players
    edges = [0, *np.searchsorted(quantiles, np.cumsum(weights)[:-1]).tolist(), players]
    return list(map(slice, edges, edges[1:]))
