"""A game as the algorithms use it: read once, checked, and stacked into arrays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from mfg_envs import validation
from mfg_envs.declared import declared, outcomes_by_scenario
from mfg_envs.tabular.game import Game, MeanField, allowed_in, checked_game, uniform_over
from mfg_envs.tabular.grid import Grid
from mfg_envs.tabular.kernel import Kernel, Matrix, RowSampler, cached_kernel, is_constant
from mfg_envs.tabular.separable import reward_parts, without_crowd
from mfg_envs.validation import Floats, InputError, Ints, Mask, floats, read_only

_FIELDS = ("probabilities", "blocks", "names")  # of a `ScenarioTree`


@dataclass(frozen=True, eq=False)
class ScenarioTree:
    """S scenarios. A game's states come in S blocks of equal size, one for each.

    Scenarios that cannot yet be told apart share the block of the first of them.

    Attributes:
        probabilities: (S,), all above zero.
        blocks: (T+1, S), the block that holds each scenario's players at each time.
        names: each scenario's title. A game without common noise has one, which is empty.
    """

    probabilities: Floats
    blocks: Ints
    names: tuple[str, ...]

    @classmethod
    def certain(cls, horizon: int) -> Self:
        """The tree of a game without common noise."""
        return cls(np.ones(1), np.zeros((horizon + 1, 1), dtype=int), ("",))

    def __len__(self) -> int:
        return len(self.probabilities)

    @cached_property
    def posteriors(self) -> Floats:
        """(T+1, S): each scenario's probability, given the block that it is in."""
        masses = [np.bincount(blocks, self.probabilities)[blocks] for blocks in self.blocks]
        return self.probabilities / masses

    def expectations(self, t: int, values: Floats) -> Floats:
        """(K, block, X) from `values` (K, scenario, X): their mean, given what is known."""
        means = np.zeros_like(values)
        weighted = self.posteriors[t, :, None] * values
        np.add.at(means.swapaxes(0, 1), self.blocks[t], weighted.swapaxes(0, 1))
        return means

    def by_scenario(self, table: Floats, times: Ints | None = None) -> Floats:
        """(S, N, K, X, ...) from (N, K, S*X, ...): the block of each scenario at K `times`."""
        populations, count, _, *rest = table.shape
        blocks = self.blocks[:count] if times is None else self.blocks[times]
        split = table.reshape(populations, count, len(self), -1, *rest)
        return split[:, np.arange(count), blocks.T].swapaxes(0, 1)

    def in_every_scenario(self, table: Floats) -> Floats:
        """Give a scenario that is not yet known the entries of the scenarios that are like it."""
        return table if len(self) == 1 else np.concatenate(list(self.by_scenario(table)), axis=2)

    def distributions(self, shares: Floats, times: Ints | None = None) -> Floats:
        """`by_scenario` of states or of an occupancy, as the distribution within each scenario."""
        if len(self) == 1:
            return shares[None]
        return conditional(self.by_scenario(shares, times), 3)

    def tiled(self, cells: Ints) -> Ints:
        """(S*X, ...) from a table (X, ...) of cells, such as neighbours: the same in each block."""
        return np.concatenate([cells + block * len(cells) for block in range(len(self))])

    def arrays(self) -> dict[str, np.ndarray]:
        """What a run folder stores, which is nothing without common noise."""
        if self.names == ("",):
            return {}
        return {f"tree/{key}": np.asarray(getattr(self, key)) for key in _FIELDS}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], horizon: int) -> Self:
        """The inverse of `arrays`."""
        if "tree/blocks" not in arrays:
            return cls.certain(horizon)
        probabilities, blocks, names = (arrays[f"tree/{key}"] for key in _FIELDS)
        if blocks.shape != (horizon + 1, len(names)) or probabilities.shape != names.shape:
            raise ValueError
        return cls(probabilities, blocks, tuple(map(str, names)))


def conditional(shares: Floats, first_axis: int) -> Floats:
    """`shares`, scaled to sum to one over the axes from `first_axis` on; uniform if all are 0."""
    totals = shares.sum(axis=tuple(range(first_axis, shares.ndim)), keepdims=True)
    if totals.all():
        return shares / totals
    return np.where(totals > 0, shares, totals.size / shares.size) / np.where(totals > 0, totals, 1)


def reward_table(value: object, name: str, states: int, actions: int) -> Floats:
    """Return a game's reward as an array that broadcasts to (X, A)."""
    table = floats(value, name)
    full = states, actions
    # A 1-D array is refused: when X equals A, nothing tells which axis it means.
    if table.shape not in (full, (states, 1), (1, actions), ()):
        raise InputError(f"{name} has shape {table.shape}; expected {full}: (state, action)")
    return table


def state_table(value: object, name: str, states: int) -> Floats:
    """Return a game's final reward as an array that broadcasts to (X,)."""
    table = floats(value, name)
    if table.shape not in ((states,), ()):
        raise InputError(f"{name} has shape {table.shape}; expected ({states},)")
    return table


def fixed_transition(game: Game, t: int, population: int) -> Matrix | None:
    """Return the game's transition if it never looks at the crowd, and None if it does."""
    return without_crowd(lambda crowd: game.transition(t, crowd, population))


class CheckedGame:
    """A checked view of a game, through which every call of the game's own methods goes.

    Each public function makes its own, and nothing is cached on the game, so no answer can be
    stale. A forbidden action has a reward of zero and stays in place. The argument `crowd` is the
    mean field at one time, (N, X, A).

    Attributes:
        n_times: The length of the time axis of a mean field's states.
        initial: The initial distributions, (N, X).
        allowed: The action mask (N, T, X, A), or None if every action is allowed.
        discounts: The weight of each time, (T+1,).
        parts: The parts of the reward if it is separable, and otherwise None.
        tree, scenario_games: A `ScenarioGame`'s tree and games. Any other game has one scenario.
        grid: The cells of one scenario, if they lie on a grid.
    """

    is_stationary = False

    def __init__(self, game: Game) -> None:
        self.definition = checked_game(game)
        self.n_populations, steps, self.n_states, self.n_actions = game.policy_shape
        self.horizon = int(steps)
        self.n_times = self.horizon + 1
        self.policy_shape = self.n_populations, self.horizon, self.n_states, self.n_actions
        self.initial = self._checked_start()
        self.discount: float = declared(game, "discount", 1.0)
        self.discounts: Floats = self.discount ** np.arange(self.horizon + 1.0)
        self.allowed: Mask | None = allowed_in(game)
        self.grid: Grid | None = declared(game, "grid")
        self._final_reward = declared(game, "final_reward")
        self.has_final_reward = self._final_reward is not None
        self.parts = reward_parts(game, np.arange(self.horizon))
        self.tree = declared(game, "scenario_tree") or ScenarioTree.certain(self.horizon)
        self.scenario_games: Sequence[Game] = declared(game, "scenario_games", [game])

    def _checked_start(self) -> Floats:
        name = "the initial distribution"
        given = np.array(floats(self.definition.initial, name), ndmin=2)
        axes = {"population": self.n_populations, "state": self.n_states}
        normalised = validation.distributions(given, name, axes)
        is_normalised = np.abs(given - normalised).max() < 1e-14 and given.min() >= 0
        return given if is_normalised else normalised  # normalising twice would round

    def entries(self, players: int = 0) -> int:
        """Count the numbers in a policy, plus a rollout of `players` in each population."""
        return math.prod(self.policy_shape) + 3 * self.n_populations * self.horizon * players

    @cached_property
    def _start_sampler(self) -> RowSampler:
        return RowSampler(self.initial)

    def initial_states(self, population: int, draws: Floats) -> Ints:
        """Sample an initial state for each of the uniform numbers `draws`."""
        return self._start_sampler(np.full(len(draws), population), draws)

    def uniform_policy(self) -> Floats:
        """Return the policy (N, T, X, A) that is uniform over the allowed actions."""
        return uniform_over(self.allowed, self.policy_shape)

    def mask(self, population: int, t: int | slice = slice(None)) -> Mask | None:
        """Return the allowed actions (T, X, A), or (X, A) at one time, or None if all are."""
        return None if self.allowed is None else self.allowed[population, t]

    @cached_property
    def rounding(self) -> float:
        """The machine epsilon of the game's own arithmetic, going by the type of its rewards."""
        crowd = self.initial[:, :, None] * self.uniform_policy()[:, 0]
        dtype = np.asarray(self.definition.reward(0, read_only(crowd), 0)).dtype
        return float(np.finfo(dtype if dtype.kind == "f" and dtype.itemsize < 8 else float).eps)

    def rewards_at(self, t: int, crowd: Floats) -> Floats:
        """Return the undiscounted rewards at one time, (N, X, A)."""
        crowd = read_only(crowd)
        rewards = np.empty(crowd.shape)
        for i in range(self.n_populations):
            rewards[i] = self._checked_table(self.definition.reward(t, crowd, i), "reward", t, i)
        return rewards

    def rewards(self, mean_field: MeanField) -> Floats:
        """Return the undiscounted rewards at all times, (N, T, X, A)."""
        if self.parts is None:
            occupancy = mean_field.occupancy
            return np.stack([self.rewards_at(t, occupancy[:, t]) for t in range(self.horizon)], 1)
        by_state = self.parts.by_state(mean_field.states[:, : self.horizon])
        # Laid out with the action axis first, as the kernels are.
        rewards = (by_state[:, :, None, :] + self.parts.by_action[:, None]).swapaxes(2, 3)
        if self.allowed is not None:
            rewards *= self.allowed
        return rewards

    def final_rewards(self, states: Floats) -> Floats:
        """Return the undiscounted final rewards (N, X), given the states (N, X) at time T."""
        rewards = np.zeros(states.shape)
        for i in range(self.n_populations if self.has_final_reward else 0):
            name = f"the final reward of population {i}"
            rewards[i] = state_table(self._final_reward(read_only(states), i), name, self.n_states)
            finite = np.isfinite(rewards[i])
            if not finite.all():
                raise InputError(f"{name}, state {finite.argmin()} is NaN or infinite")
        return rewards

    @cached_property
    def final_reward_reads_crowd(self) -> bool:
        """Whether there is a final reward that depends on the mean field."""
        return self.has_final_reward and any(
            without_crowd(lambda states, i=i: self._final_reward(states, i)) is None  # type: ignore[misc]
            for i in range(self.n_populations)
        )

    def outcomes(self, mean_field: MeanField) -> dict[str, Floats]:
        """Return each of the game's own outcomes in each scenario, (S, T)."""
        functions = [declared(game, "outcomes") for game in self.scenario_games]
        if not any(functions):
            return {}
        by_scenario = read_only(self.tree.distributions(mean_field.occupancy)).swapaxes(1, 2)
        return outcomes_by_scenario(zip(functions, by_scenario, strict=True))

    def reward_derivatives_at(self, t: int, crowd: Floats, direction: Floats) -> Floats | None:
        """Return the rewards' directional derivatives (N, X, A), or None if the game has none."""
        derivatives = np.empty(crowd.shape)
        crowd, direction = read_only(crowd), read_only(direction)
        for i in range(self.n_populations):
            derivative = self.definition.reward_derivative(t, crowd, i, direction)
            if derivative is None:
                return None
            derivatives[i] = self._checked_table(derivative, "reward derivative", t, i)
        return derivatives

    def _checked_table(self, value: object, what: str, t: int, population: int) -> Floats:
        name = f"the {what} at time {t}, population {population}"
        full = self.n_states, self.n_actions
        table = reward_table(value, name, *full)
        if self.allowed is not None:
            table = np.where(self.allowed[population, t], table, 0)
        if not np.isfinite(table).all():
            table = np.broadcast_to(table, full)
            wrong = ~np.isfinite(table)
            where = validation.locate(wrong, ("state", "action"))
            hint = ". To forbid an action, give super().__init__ the mask allowed=..."
            raise InputError(
                f"{name}, {where} is NaN or infinite{hint if table[wrong][0] == -np.inf else ''}"
            )
        return table

    def _kernel(self, transition: Matrix, t: int, population: int) -> Kernel:
        where = f"time {t}, population {population}"
        if self.allowed is None and is_constant(transition):
            return cached_kernel(transition, self.n_states, self.n_actions, where)
        return Kernel(transition, self.n_states, self.n_actions, where, self.mask(population, t))

    @cached_property
    def fixed_kernels(self) -> list[list[Kernel]] | None:
        """The kernels by time and population, or None if transitions depend on the mean field."""
        kernels: list[list[Kernel]] = []
        # The latest constant matrix with its mask and its kernel, which need not be built again.
        last: tuple[object, Mask | None, Kernel] | None = None
        for t in range(self.horizon):
            kernels.append([])
            for i in range(self.n_populations):
                transition = fixed_transition(self.definition, t, i)
                if transition is None:
                    return None
                mask = self.mask(i, t)
                if last and last[0] is transition and (mask is None or (mask == last[1]).all()):
                    kernel = last[2]
                else:
                    kernel = self._kernel(transition, t, i)
                    if t > 0 and kernel.same_as(kernels[t - 1][i]):
                        kernel = kernels[t - 1][i]
                    last = (transition, mask, kernel) if is_constant(transition) else None
                kernels[t].append(kernel)
        return kernels

    def kernels_at(self, t: int, crowd: Floats) -> list[Kernel]:
        """Return each population's kernel at one time."""
        if self.fixed_kernels is not None:
            return self.fixed_kernels[t]
        transition = partial(self.definition.transition, t, read_only(crowd))
        return [self._kernel(transition(i), t, i) for i in range(self.n_populations)]
