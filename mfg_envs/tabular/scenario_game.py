"""Common noise in a tabular game: one ordinary game that is made of several."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mfg_envs import validation
from mfg_envs.declared import checked_names, declare_more, declared
from mfg_envs.tabular import checked
from mfg_envs.tabular.checked import ScenarioTree, conditional, fixed_transition
from mfg_envs.tabular.game import Game, MeanField, allowed_in, checked_game
from mfg_envs.tabular.grid import Grid
from mfg_envs.tabular.kernel import DENSE_ENTRIES, Matrix, as_rows, dense, is_constant
from mfg_envs.tabular.separable import RewardParts, reward_parts
from mfg_envs.validation import Floats, InputError, Ints, Mask, floats, read_only, whole

# An impossible scenario keeps this probability, so that its mean field is still defined.
_LEAST_PROBABILITY = 1e-15
_KEPT_TRANSITIONS = 64


class ScenarioGame(Game):
    """A tabular game with common noise: nature picks one of several games for everyone.

    It is an ordinary tabular game on S * X states. The state is `s * X + x`, where s is the
    lowest-numbered scenario that is still possible. The reward is the expectation over
    the possible scenarios.

    Args:
        games: A `Game` for each scenario. They have the same shapes and the same discount.
        probabilities: The probability of each scenario. By default they are equally likely.
        revealed: The time from which everyone knows the scenario. Or labels (S, T) of what is
            public at each time: scenarios whose labels have agreed so far cannot be told apart.
            They may differ in the move that tells them apart, and in no earlier one.
        scenario_names: A name for each scenario, for figures.
    """

    def __init__(
        self,
        games: Sequence[Game],
        probabilities: ArrayLike | None = None,
        revealed: int | ArrayLike = 0,
        *,
        scenario_names: Sequence[str] | None = None,
    ) -> None:
        self._games = _checked_games(games)
        first = self._games[0]
        count = len(self._games)
        chances = np.full(count, 1 / count) if probabilities is None else probabilities
        names = checked_names(scenario_names, count, "scenario_names")
        chances = validation.distributions(chances, "probabilities", {"scenario": count})
        names = names or tuple(f"scenario {s}" for s in range(count))
        blocks = _blocks(revealed, count, first.horizon)
        self._tree = ScenarioTree(chances.clip(_LEAST_PROBABILITY), blocks, names)
        self._cells = first.n_states
        self._transitions: dict[object, tuple[list[Matrix], Matrix]] = {}
        has_final_reward = any(declared(game, "final_reward") for game in self._games)
        super().__init__(
            horizon=first.horizon,
            initial=self._joint_start(),
            n_actions=first.n_actions,
            discount=declared(first, "discount"),
            allowed=self._joint_mask(),
            final_reward=self._final_reward if has_final_reward else None,
            population_names=declared(first, "population_names"),
            action_names=declared(first, "action_names"),
        )
        declare_more(
            self,
            scenario_tree=self._tree,
            scenario_games=self._games,
            reward_parts=self._reward_parts,
            grid=_common_grid(self._games),
            state_names=declared(first, "state_names"),
        )

    def split(self, mean_field: MeanField | ArrayLike) -> Floats:
        """Return the distribution of the states within each scenario, (S, N, T+1, X)."""
        states = floats(getattr(mean_field, "states", mean_field), "the mean field")
        expected = self.n_populations, self.horizon + 1, self.n_states
        if states.shape != expected:
            raise InputError(f"the mean field has shape {states.shape}; expected {expected}")
        return self._tree.distributions(states)

    def _block(self, s: int) -> slice:
        return slice(s * self._cells, (s + 1) * self._cells)

    def _crowd_in(self, crowd: Floats, block: int) -> Floats:
        return read_only(conditional(crowd[:, self._block(block)], 1))

    def _joint_start(self) -> Floats:
        starts = [np.atleast_2d(game.initial) for game in self._games]
        joint = np.zeros((len(starts[0]), len(starts) * self._cells))
        for s, block in enumerate(self._tree.blocks[0]):
            if not np.allclose(starts[s], starts[block], rtol=0, atol=1e-12):
                raise _told_apart(block, s, 0, "their initial distributions differ")
            joint[:, self._block(block)] += self._tree.probabilities[s] * starts[s]
        return joint

    def _joint_mask(self) -> Mask | None:
        masks = [allowed_in(game) for game in self._games]
        if all(mask is None for mask in masks):
            return None
        everything = np.ones(self._games[0].policy_shape, dtype=bool)
        full = [everything if mask is None else mask for mask in masks]
        for (t, s), block in np.ndenumerate(self._tree.blocks[:-1]):
            if not np.array_equal(full[s][:, t], full[block][:, t]):
                raise _told_apart(int(block), s, t, "they allow different actions then")
        return np.concatenate(full, axis=2)

    def reward(self, t: int, crowd: Floats, population: int) -> Floats:
        rewards = np.zeros((self.n_states, self.n_actions))
        for s, block in enumerate(self._tree.blocks[t]):
            name = f"the reward of scenario {s} at time {t}, population {population}"
            given = self._games[s].reward(t, self._crowd_in(crowd, block), population)
            table = checked.reward_table(given, name, self._cells, self.n_actions)
            with np.errstate(invalid="ignore"):  # a forbidden action's reward may be anything
                rewards[self._block(block)] += self._tree.posteriors[t, s] * table
        return rewards

    def _reward_parts(self, times: Ints) -> _ExpectedParts | None:
        """The separable form of `reward`, if the scenarios' rewards have one."""
        parts = list(filter(None, (reward_parts(game, times) for game in self._games)))
        is_overridden = getattr(self.reward, "__func__", None) is not ScenarioGame.reward
        if is_overridden or len(parts) < len(self._games):
            return None
        is_shared = all(np.array_equal(part.by_action, parts[0].by_action) for part in parts)
        return _ExpectedParts(parts, self._tree, times) if is_shared else None

    def _final_reward(self, states: Floats, population: int) -> Floats:
        rewards = np.zeros((len(self._games), self._cells))
        for s, game in enumerate(self._games):
            if final_reward := declared(game, "final_reward"):
                given = final_reward(self._crowd_in(states, s), population)
                name = f"the final reward of scenario {s}"
                rewards[s] = checked.state_table(given, name, self._cells)
        return rewards.ravel()

    def transition(self, t: int, crowd: Floats, population: int) -> Matrix:
        now, following = self._tree.blocks[t : t + 2]
        moves = []
        for game, block in zip(self._games, now, strict=True):
            move = fixed_transition(game, t, population)
            if move is None:  # only then is `crowd` touched, so that the fast path is kept
                move = game.transition(t, self._crowd_in(crowd, block), population)
            moves.append(move)
        if not all(map(is_constant, moves)):
            return self._joint_transition(t, population, moves)
        # Read-only matrices cannot change, so their joint matrix is made once for many times.
        key = now.tobytes(), following.tobytes(), *map(id, moves)
        if key not in self._transitions or declared(self, "allowed") is not None:
            if len(self._transitions) >= _KEPT_TRANSITIONS:
                self._transitions.clear()
            joint = sparse.csr_array(self._joint_transition(t, population, moves))
            joint.data.flags.writeable = False
            self._transitions[key] = moves, joint  # holding `moves` keeps their ids taken
        return self._transitions[key][1]

    def _joint_transition(self, t: int, population: int, moves: list[Matrix]) -> Matrix:
        """A block leads to each block that it branches into. An empty one keeps to itself."""
        tree = self._tree
        now, following = tree.blocks[t : t + 2]
        is_small = self.n_states**2 * self.n_actions <= DENSE_ENTRIES
        rows = [
            as_rows(matrix, self._cells, self.n_actions, f"time {t} of scenario {s}")
            for s, matrix in enumerate(moves)
        ]
        rows = [dense(matrix) if is_small else sparse.csr_array(matrix) for matrix in rows]
        mask = declared(self, "allowed")
        # For each pair of blocks, the probability that the first leads to the second.
        chances = {(s, s): 1.0 for s, block in enumerate(now) if block != s}
        for s, block in enumerate(following):
            chances[now[s], block] = chances.get((now[s], block), 0) + tree.posteriors[t, s]
            if moves[s] is not moves[block]:
                used = slice(None) if mask is None else mask[population, t, self._block(s)].ravel()
                if abs(rows[s][used] - rows[block][used]).max() > validation.SUM_TOLERANCE:
                    raise _told_apart(block, s, t + 1, f"their moves at time {t} differ")
        return _from_blocks({pair: p * rows[pair[1]] for pair, p in chances.items()}, len(tree))


def _from_blocks(blocks: dict[tuple[int, int], Matrix], count: int) -> Matrix:
    """A matrix of `count` x `count` blocks, of which the others are zero. It is dense if they are.

    SciPy's `block_array` would take time and memory for every block, given or not.
    """
    first = next(iter(blocks.values()))
    height, width = first.shape
    shape = count * height, count * width
    if not sparse.issparse(first):
        matrix = np.zeros((count, height, count, width))
        for (row, column), block in blocks.items():
            matrix[row, :, column] = block
        return matrix.reshape(shape)
    entries = []
    for (row, column), block in blocks.items():
        assert not isinstance(block, np.ndarray)
        lines = np.arange(row * height, (row + 1) * height).repeat(np.diff(block.indptr))
        entries.append((block.data, lines, block.indices + np.intp(column * width)))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape)


class _ExpectedParts:
    """A scenario game's `RewardParts` at the `times`: the expectation over its scenarios."""

    is_local = False

    def __init__(self, parts: list[RewardParts], tree: ScenarioTree, times: Ints) -> None:
        self._parts = parts
        self._tree = tree
        self._times = times
        self.by_action = parts[0].by_action

    def by_state(self, states: Floats) -> Floats:
        tree = self._tree
        rewards = np.zeros(states.shape)
        by_block = rewards.reshape(*states.shape[:2], len(tree), -1)
        steps = np.arange(len(self._times))
        for s, shares in enumerate(tree.distributions(states, self._times)):
            weighted = tree.posteriors[self._times, s, None] * self._parts[s].by_state(shares)
            by_block[:, steps, tree.blocks[self._times, s]] += weighted
        return rewards


def _told_apart(one: int, other: int, t: int, how: str) -> InputError:
    return InputError(
        f"scenarios {one} and {other} cannot be told apart at time {t}, but {how}. "
        f"Players would notice that: reveal them at time {t} or before"
    )


def require_finite(horizon: float) -> None:
    """Refuse a stationary game as a scenario."""
    if horizon == np.inf:
        raise InputError(
            "a ScenarioGame needs a finite horizon, since its scenarios are revealed over time. "
            "For a lasting change, solve each scenario's stationary game by itself"
        )


def _checked_games(games: Sequence[Game]) -> tuple[Game, ...]:
    if not isinstance(games, Sequence) or not games:
        raise InputError(
            f"a ScenarioGame needs a list of tabular games, not {validation.brief(games)}"
        )
    count = whole(len(games), "the number of scenarios", 1, validation.MAX_SCENARIOS)
    first = checked_game(games[0])
    whole(count * first.n_states, "the number of states in all scenarios", 1, validation.MAX_STATES)
    validation.require_room(count * math.prod(first.policy_shape), f"a game of {count:,} scenarios")
    expected = *first.policy_shape, declared(first, "discount", 1.0)
    for s, game in enumerate(map(checked_game, games)):
        if isinstance(game, ScenarioGame):
            raise InputError("a ScenarioGame cannot be a scenario: use labels as `revealed`")
        require_finite(game.horizon)
        found = *game.policy_shape, declared(game, "discount", 1.0)
        if found != expected:
            raise InputError(
                f"scenario {s} differs from scenario 0. Their populations, horizon, states, "
                f"actions and discount are {found} and {expected}"
            )
    return tuple(games)


def _blocks(revealed: object, count: int, horizon: int) -> Ints:
    """(T+1, S): the first scenario whose labels have so far agreed with each scenario's."""
    if np.iterable(revealed) and not isinstance(revealed, str):  # a text has a label in each letter
        revealed = [list(row) if isinstance(row, str) else row for row in revealed]
    labels = np.array(revealed, dtype=object)
    if labels.ndim == 0:
        start = whole(labels.item(), "revealed", 0, horizon)
        labels = np.outer(np.arange(count), np.arange(horizon) >= start)
    if labels.shape != (count, horizon):
        raise InputError(
            f"revealed must be a time, or labels for {count} scenarios and {horizon} times; "
            f"it has shape {labels.shape}"
        )
    blocks = np.zeros((horizon + 2, count), dtype=int)  # with a row for the time before the start
    for t in range(horizon):
        firsts: dict[object, int] = {}
        keys = zip(blocks[t].tolist(), labels[:, t].tolist(), strict=True)
        blocks[t + 1] = [firsts.setdefault(key, s) for s, key in enumerate(keys)]
    blocks[-1] = np.arange(count)  # nobody acts at the horizon, so all may be known there
    return blocks[1:]


def _common_grid(games: Sequence[Game]) -> Grid | None:
    """The first scenario's grid, if all have its walls and moves."""
    grids = [declared(game, "grid") for game in games]
    is_common = None not in grids and all(
        np.array_equal(one.walls, other.walls) and one.moves == other.moves
        for one, other in pairwise(grids)
    )
    return grids[0] if is_common else None
