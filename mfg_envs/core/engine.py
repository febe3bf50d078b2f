"""The rollout engine: it steps groups of players through an episode, in any kind of game.

At each time, everyone sees the signals, if the game has any, and chooses an action. Then the
statistics of the mean field are computed, and rewards and transitions use them. At the horizon
there are no actions, and the final reward is paid.
"""

import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from mfg_envs.validation import Floats, overflow

# Gives the summary of the mean field at a time. It may read the players' states and actions.
Summarise = Callable[[int], object]
# Gives the signals at a time. It may read the players' states.
Signals = Callable[[int], Floats | None]
Seed = tuple[int, ...]
Draw = IntEnum("Draw", "START ACT MOVE ASSIGN SHOCK")  # what a random stream is for


class Movers(Protocol):
    """Some players of one population, who act and move."""

    def act(self, t: int, signals: Any) -> None:
        """Choose each player's action."""

    def move(self, t: int, summary: Any) -> None:
        """Go on to the next states."""


class Group(Movers, Protocol):
    """Players who know their rewards before they move. Arrays have an entry for each."""

    states: np.ndarray
    actions: np.ndarray

    def rewards(self, t: int, summary: Any) -> Floats:
        """Return what the actions pay, undiscounted. At the horizon, return the final reward."""


def simulate(
    horizon: int, groups: Sequence[Movers], summarise: Summarise, signals: Signals | None = None
) -> Iterator[tuple[int, Any]]:
    """Yield each time from 0 to `horizon` with its summary, after the groups act.

    Args:
        groups: The players. They move when the caller asks for the next time.
        summarise: Gives the summary of the mean field at a time, which each group's `move` gets.
        signals: Gives what each group's `act` gets: (S, j), in a particle game.
    """
    for t in range(horizon):
        for group in groups:
            group.act(t, signals and signals(t))
        summary = summarise(t)
        yield t, summary
        for group in groups:
            group.move(t, summary)
    yield horizon, summarise(horizon)


def discounted_returns(
    discounts: Floats,
    scored: Sequence[Group],
    summarise: Summarise,
    signals: Signals | None = None,
    others: Sequence[Group] = (),
) -> list[Floats]:
    """Run `simulate`, and return each scored group's returns: (n,), or (S, n) by scenario.

    Args:
        discounts: The weight of each time, (T+1,).
        scored: The groups whose rewards are summed.
        others: Further groups, which only shape the mean field.
    """
    returns = [np.zeros(())] * len(scored)
    with np.errstate(over="ignore", invalid="ignore"):
        for t, summary in simulate(len(discounts) - 1, [*others, *scored], summarise, signals):
            for k, group in enumerate(scored):
                returns[k] = returns[k] + discounts[t] * group.rewards(t, summary)
        if not np.isfinite(sum(total.sum() for total in returns)):
            raise overflow()
    return returns


def record_episodes(
    discounts: Floats, groups: Sequence[Group], summarise: Summarise, signals: Signals | None = None
) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Run `simulate` on G groups of one size, and return their states, actions and rewards.

    These are (G, T+1, ...), (G, T, ...) and (G, T, ...), followed by the axes of a group's own
    arrays. As in an env, the last step's reward includes the discount times the final reward.
    """
    horizon = len(discounts) - 1
    first = groups[0].states
    states = np.empty((len(groups), horizon + 1, *first.shape), first.dtype)
    actions: list[list[np.ndarray]] = [[] for _ in groups]
    rewards: list[list[Floats]] = [[] for _ in groups]
    for t, summary in simulate(horizon, groups, summarise, signals):
        for k, group in enumerate(groups):
            states[k, t] = group.states
            if t < horizon:
                actions[k].append(group.actions)
                rewards[k].append(group.rewards(t, summary))
            else:
                rewards[k][-1] += discounts[1] * group.rewards(t, summary)
    return states, np.array(actions), np.array(rewards)


def inverse_cdf(weights: Floats, quantiles: Floats) -> np.ndarray:
    """Return the index of the strategy at each of the `quantiles` of a mixture."""
    return np.searchsorted(np.cumsum(weights)[:-1], quantiles, side="right")


def systematic_sample(weights: Floats, players: int, offset: float) -> list[slice]:
    """Systematic sampling: the players of each strategy, rounded by an `offset` in [0, 1)."""
    quantiles = (np.arange(players) + offset) / players
    edges = [0, *np.searchsorted(quantiles, np.cumsum(weights)[:-1]).tolist(), players]
    return list(map(slice, edges, edges[1:]))


def stream(seed: Seed, purpose: Draw, population: int, t: int = 0) -> np.random.Generator:
    """The same arguments give the same draws, so that strategies have common random numbers."""
    key = *seed[1:], purpose, population, t
    return np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=key))


def seed_globally(seed: int) -> None:
    """Seed Python's and NumPy's global generators, and torch's if it is loaded."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)


def global_draws() -> tuple[object, ...]:
    """Draw a number from each generator of `seed_globally`."""
    torch = sys.modules.get("torch")
    return random.random(), np.random.random(), torch and torch.rand(()).item()  # noqa: NPY002


@contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Call `seed_globally`, and restore the generators after the block."""
    with ExitStack() as on_exit:
        on_exit.callback(random.setstate, random.getstate())
        on_exit.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            on_exit.callback(torch.set_rng_state, torch.get_rng_state())
        seed_globally(seed)
        yield
