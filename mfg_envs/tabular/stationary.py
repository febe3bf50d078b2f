"""Stationary games: no horizon, one policy, and the invariant distribution as the mean field.

Every table keeps a time axis, of length 1. This module gives `induce`, `policy_behind` and `freeze`
their stationary forms, so the algorithms that call them need no other change.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from mfg_envs.declared import declared
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import FrozenGame, freeze, induce, policy_behind
from mfg_envs.tabular.game import Game, MeanField, require_stationary
from mfg_envs.tabular.invariant import long_run_average
from mfg_envs.tabular.kernel import Kernel, discounted_values
from mfg_envs.tabular.settling import PolicyDynamics, is_metastable, pushed, settle
from mfg_envs.validation import Floats, Mask, is_infinite, warn

_INVARIANT = 1e-13  # the mass that a step may move, from rounding alone
EMPTY = 1e-9  # the share of the population below which a state counts as empty
_NEARLY_ONE = 1 - 1e-4  # a discount that keeps the number of visits finite
CHATTER = (
    "never quite settles: it chatters, hopping to and fro across a jump in the transitions. The "
    "mean field and the transitions are averaged over time, so values and regret are approximate"
)
_METASTABLE = (
    "under a policy that was tried, the mean field is metastable: players leave some states too "
    "rarely for that to be simulated, so it depends on the initial distribution. Give players a "
    "small chance of starting afresh"
)


class CheckedStationaryGame(CheckedGame):
    """Its `horizon` is the length of a policy's time axis, which is 1."""

    is_stationary = True

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        require_stationary(self.discount, declared(game, "final_reward"))
        self.n_times = 1


def checked_tabular_game(game: Game) -> CheckedGame:
    is_stationary = isinstance(game, Game) and is_infinite(getattr(game, "horizon", None))
    return (CheckedStationaryGame if is_stationary else CheckedGame)(game)


class StationaryMeanField(MeanField):
    """A mean field whose time axis has length 1.

    Attributes:
        policy: (N, 1, X, A), which in transient states leaves no trace otherwise.
        chatter: The distributions (steps, N, X) among which the population hops, if it does.
    """

    def __init__(self, states: Floats, policy: Floats, chatter: Floats | None = None) -> None:
        super().__init__(states, states[..., None] * policy)
        self.policy = policy
        self.chatter = chatter

    def __repr__(self) -> str:
        populations, _, states = self.states.shape
        return f"MeanField(populations={populations}, horizon=inf, states={states})"


@induce.register
def _invariant(game: CheckedStationaryGame, policy: Floats) -> MeanField:
    dynamics = PolicyDynamics(game, policy[:, 0])
    if game.fixed_kernels is not None:
        return StationaryMeanField(dynamics.long_run_average(game.initial)[:, None], policy)
    states, chatter = settle(game.initial, dynamics)
    if chatter is None and is_metastable(states, dynamics):
        warn(_METASTABLE)
    return StationaryMeanField(states[:, None], policy, chatter)


@policy_behind.register
def _kept_policy(mean_field: StationaryMeanField, allowed: Mask | None) -> Floats:
    return mean_field.policy


class FrozenStationaryGame(FrozenGame):
    """A discounted Markov decision process, whose players start from the frozen mean field."""

    def __init__(self, game: CheckedGame, mean_field: MeanField) -> None:
        super().__init__(game, mean_field)
        self._is_averaged = False
        if isinstance(mean_field, StationaryMeanField) and mean_field.chatter is not None:
            self._average_over(mean_field.chatter[..., None] * mean_field.policy[:, 0])
            self._is_averaged = True

    def _average_over(self, crowds: Floats) -> None:
        """Mix the games on all sides of a jump, so that the mean field stays where it is.

        This is Filippov's (1988) sliding motion. Its weights are the shares of time on each side.
        """
        kernels = [self.game.kernels_at(0, crowd) for crowd in crowds]
        velocities = np.array([self._velocity(side).ravel() for side in kernels])
        speed = np.abs(velocities).sum(axis=1).max()
        # The last row makes the weights sum to one, and the ridge shares them among equal sides.
        ridge = 1e-3 * np.eye(len(crowds))
        system = np.vstack([velocities.T / max(speed, _INVARIANT), ridge, np.ones(len(crowds))])
        goal = np.append(np.zeros(len(system) - 1), 1)
        weights = scipy.optimize.nnls(system, goal, maxiter=1000)[0]
        weights /= weights.sum()
        self.kernels = [(Kernel.mixture(sides, weights),) for sides in zip(*kernels, strict=True)]
        rewards = [self.game.rewards_at(0, crowd) for crowd in crowds]
        self.rewards = np.tensordot(weights, rewards, 1)[:, None]

    def _velocity(self, kernels: Sequence[Kernel]) -> Floats:
        """How one step by the `kernels` changes the distributions (N, X)."""
        return pushed(kernels, self.mean_field.occupancy[:, 0]) - self.starts

    @property
    def starts(self) -> Floats:
        return self.mean_field.states[:, 0]

    def crowd_values(self) -> Floats:
        """If the mean field is invariant, each step pays the same."""
        if self._is_averaged:
            warn(f"the population {CHATTER}")
        if np.abs(self._velocity([steps[0] for steps in self.kernels])).sum() < _INVARIANT:
            step_rewards = np.einsum("itxa,itxa->i", self.mean_field.occupancy, self.rewards)
            return step_rewards / (1 - self.game.discount)
        return np.array([self.value(table, i) for i, table in enumerate(self.policy)])

    def return_rounding(self) -> float:
        return self.rounding() / (1 - self.game.discount)

    def follow(self, policy: Floats, population: int, mass: float = 1.0) -> tuple[Floats, Floats]:
        chain = self.kernels[population][0].chain(policy[0])
        states = mass * long_run_average(chain, self.game.initial[population])[None]
        return states, states[..., None] * policy

    def state_values(self, policy: Floats, population: int, discount: float) -> Floats:
        """Policy evaluation: the values (X,) of `policy` (1, X, A)."""
        rewards = np.einsum("xa,xa->x", policy[0], self.rewards[population, 0])
        return discounted_values(self.kernels[population][0].chain(policy[0]), rewards, discount)

    def transient_visits(self, population: int) -> Floats:
        """(X,): how often a player from the initial distribution visits each transient state.

        It is the expected number, but at most 1, and 0 where the mean field has players.
        """
        is_empty = self.starts[population] < EMPTY
        if not is_empty.any():
            return np.zeros(len(is_empty))
        chain = self.kernels[population][0].chain(self.policy[population][0])
        visits = discounted_values(chain.T, self.game.initial[population], _NEARLY_ONE)
        return np.clip(visits, 0, 1) * is_empty

    def value(self, policy: Floats, population: int) -> float:
        values = self.state_values(policy, population, self.game.discount)
        return float(self.starts[population] @ values)


freeze.register(CheckedStationaryGame, FrozenStationaryGame)
