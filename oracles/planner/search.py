"""Approximate dynamic programming against a frozen mean field.

A pass first samples states at every time by playing forward, so the game is called only where play
can reach. It then goes backward in time as fitted value iteration does: improve the policy by one
step of lookahead, and fit the value of the improved policy. Its cost is linear in the horizon.

The first pass is global: it explores widely and searches all actions. Two local ones sample near
the best policy so far and refine it, as differential dynamic programming does. A pass is kept only
if it raises the simulated return.

Where `observe` hides a part of the state, values are still fitted on states, but policies on what
the players see. The regression then averages the value of an action over what is hidden.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from mfg_envs.core.policy import pure
from mfg_envs.core.scenarios import PlayerStates
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.radial import RadialFunction, RadialPolicy, as_seen, shows_states
from mfg_envs.validation import Floats
from oracles.planner.improvement import ContinuousImprover, DiscreteImprover, Improver
from oracles.planner.lookahead import BranchingLookahead, Lookahead, ReplayedGenerator
from oracles.planner.regression import MANY_DIMENSIONS, Basis, ValueFunction

# Draws of the next state for each target of the value function.
_VALUE_REPEATS = 8
_THOROUGH_REPEATS = 20
# Exploration noise, as a share of the action's range.
_GLOBAL_NOISE = 0.2
_SOFT_NOISE = 0.03
_LOCAL_PASSES = ((0.25, 0.1), (0.5, 0.05))  # each one's share of the states, and its noise
_NOISE_SPREAD = 1.5  # between the most and the least noisy player
_TRUST_RADIUS = 0.7  # times the noise, so that a step stays where values were fitted
_EXPLORERS = 0.7  # the share of players who also hold random actions for a while
_HOLDING = 0.6  # the share of explorers who hold a random action at any time
_USUAL_OUTPUTS = 10
LEAST_STATES = 128
_CELLS = 128
_THOROUGH_CELL_STATES = 16
_SHOTS = 64  # constant actions that are tried
_SHOT_PLAYERS = 8
_COMPARED_PLAYERS = 2000  # the most on whom the passes' policies are compared
Value = ValueFunction | None  # of the next time, which after the last step is none


class Search:
    """One population's search for a best response.

    Args:
        frozen: The particle game, with its frozen mean field.
        population: The index of the population whose player deviates.
        seed: The seed of all random numbers.
        states: The most states that are sampled at each time step.
        thorough: Whether to fit finer detail, which takes longer.

    Attributes:
        steps: the simulator's steps so far.
    """

    def __init__(
        self, frozen: FrozenParticleGame, population: int, seed: int, states: int, thorough: bool
    ) -> None:
        lookahead = BranchingLookahead if frozen.game.has_shock else Lookahead
        self._look_ahead = lookahead(frozen, seed)
        self._frozen = self._look_ahead.frozen
        self._signal_noise = cache(self._frozen.signal_noise)
        self._game = frozen.game
        self._population = population
        # Each coordinate of an action costs evaluations, so wide actions get fewer states.
        affordable = int(states * min(_USUAL_OUTPUTS / self._game.outputs, 1))
        count = max(affordable, min(8 * self._game.dim, states), LEAST_STATES)
        self._states = 1 << (count.bit_length() - 1)
        self._cells = max(self._states // _THOROUGH_CELL_STATES, _CELLS) if thorough else _CELLS
        self._repeats = _THOROUGH_REPEATS if thorough else _VALUE_REPEATS
        if self._game.dim >= MANY_DIMENSIONS or self._game.n_signals:
            self._repeats //= 2  # a step costs more there
        self.steps = 0
        self._rng = np.random.default_rng(seed)
        improver = DiscreteImprover if self._game.is_discrete else ContinuousImprover
        self._improver: Improver = improver(self._game, self._rng)
        self._reads_features = self._game.has_own_observe and self._hides_state(seed)
        self._improver.is_hidden = self._reads_features

    def _hides_state(self, seed: int) -> bool:
        """Whether `observe` hides something of the crowd, or of players who stray from it."""
        rng = np.random.default_rng([seed, 1])
        frozen = self._frozen
        strays = frozen.start(LEAST_STATES, rng, self._population)
        actions = self._game.uniform_actions(LEAST_STATES, rng)
        for t in range(self._game.horizon):
            picks = rng.integers(frozen.size, size=2 * LEAST_STATES)
            members, _ = frozen.members(t, self._population, picks)
            states = np.vstack([members.states, strays.states])
            if not shows_states(self._game, t, states, self._population):
                return True
            strays = frozen.step(t, strays, actions, rng)[0]
            self.steps += LEAST_STATES
        return False

    def _basis(self, t: int, players: PlayerStates, for_values: bool = False) -> Basis:
        if self._reads_features and not for_values:
            players = as_seen(self._game, t, players)
        return Basis(players.inputs(), self._cells, players.states.shape[1], self._signal_noise(t))

    def _policy(self, steps: Sequence[RadialFunction], output: str) -> RadialPolicy:
        return RadialPolicy(list(steps), output, self._reads_features)

    def imitation(self, count: int) -> RadialPolicy:
        """Clone the population's behaviour, from `count` of its players at each time."""
        size = self._frozen.size
        steps = []
        for t in range(self._game.horizon):
            picks = self._rng.choice(size, count, replace=count > size)
            players, actions = self._frozen.members(t, self._population, picks)
            basis = self._basis(t, players)
            steps.append(self._improver.imitate(basis, actions[basis.order]))
        return self._policy(steps, self._improver.imitation_output)

    def _act(self, policy: RadialPolicy, t: int, players: PlayerStates) -> np.ndarray:
        return policy.act(self._game, t, players, self._rng, None)[0]

    def _sample_states(
        self, guide: RadialPolicy, count: int, noise: float, is_global: bool
    ) -> Iterator[tuple[int, Basis, PlayerStates]]:
        """Play `guide` with noise. Then yield each time from the last, a basis, and its states.

        Explorers switch between the guide and holding a random action.
        """
        game = self._game
        rng = self._rng
        sizes = noise * _NOISE_SPREAD ** -rng.random(count)
        # Without a trust region, a step may lead far from the guide, so values are needed there.
        # But explorers would change what an observation says about a hidden state.
        explores = is_global or not (self._improver.has_trust_region or self._reads_features)
        is_explorer = rng.random(count) < (_EXPLORERS if explores else 0)
        switching = (2 * game.horizon) ** -rng.random(count)  # some hold an action to the end
        held = self._improver.random(count)
        is_holding = is_explorer & (rng.random(count) < _HOLDING)
        states = [self._frozen.start(count, rng, self._population)]
        for t in range(game.horizon - 1):
            actions = self._improver.perturbed(self._act(guide, t, states[t]), sizes)
            actions[is_holding] = held[is_holding]
            states.append(self._frozen.step(t, states[t], actions, rng)[0])
            switches = np.flatnonzero(is_explorer & (rng.random(count) < switching))
            held[switches] = self._improver.random(len(switches))
            is_holding[switches] = rng.random(len(switches)) < _HOLDING
        self.steps += count * (game.horizon - 1)
        for t, players in reversed(list(enumerate(states))):
            basis = self._basis(t, players)
            yield t, basis, players[basis.order]

    def _lookahead(self, t: int, rows: int, value: Value) -> Callable[..., Floats]:
        """Q(states, actions) from one simulated step. Every call has the same random numbers."""
        rng = ReplayedGenerator(int(self._rng.integers(2**63)), rows)

        def q(players: PlayerStates, actions: np.ndarray) -> Floats:
            shaped = actions.reshape(len(players), *self._game.action_shape)
            branches = self._look_ahead(t, players, shaped, rng)
            self.steps += len(players) * len(branches)
            targets = [
                rewards + self._game.discount * value(after.inputs()) if value else rewards
                for after, rewards in branches
            ]
            return np.mean(targets, axis=0)

        return q

    def _evaluate(
        self, t: int, basis: Basis, players: PlayerStates, policy: RadialPolicy, value: Value
    ) -> Value:
        """Fitted evaluation of `policy` at time `t`. Neighbouring states share random numbers."""
        if t == 0:
            return None
        if self._reads_features:
            basis = self._basis(t, players, for_values=True)
            players = players[basis.order]
        actions = self._act(policy, t, players)
        lookahead = self._lookahead(t, len(actions) // 2 * self._repeats, value)
        targets = np.empty(len(actions))
        for first in (0, 1):
            rows = np.arange(first, len(actions), 2).repeat(self._repeats)
            values = lookahead(players[rows], actions[rows])
            targets[first::2] = values.reshape(-1, self._repeats).mean(axis=1)
        return basis.fit_value(targets)

    def _improved(
        self, guide: RadialPolicy, count: int, noise: float, is_global: bool = False
    ) -> RadialPolicy:
        """The greedy policy of one forward and backward pass.

        Args:
            guide: The policy around which states are sampled.
            count: The states at each time, a power of two.
            noise: The largest exploration noise, as a share of the action's range.
            is_global: Whether all actions are searched.
        """
        improver = self._improver
        radius = _TRUST_RADIUS * noise
        steps = []
        value = None
        for t, basis, players in self._sample_states(guide, count, noise, is_global):
            actions = self._act(guide, t, players)
            q = partial(self._lookahead(t, len(players), value), players)
            steps.append(improver.improve(basis, q, actions, is_global, radius))
            latest = self._policy(steps[-1:] * (t + 1), improver.output)
            value = self._evaluate(t, basis, players, latest, value)
        return self._policy(steps[::-1], improver.output)

    def soft_strategies(self) -> list[RadialPolicy]:
        """Steps from the population's own policy along its Q-values, the shortest first."""
        current = self.imitation(self._states)
        steps = []
        value = None
        for t, basis, players in self._sample_states(current, self._states, _SOFT_NOISE, False):
            q = partial(self._lookahead(t, len(players), value), players)
            steps.append(self._improver.soften(basis, q, current.steps[t]))
            value = self._evaluate(t, basis, players, current, value)
        by_length = zip(*steps[::-1], strict=True)
        return [self._policy(functions, self._improver.soft_output) for functions in by_length]

    def best_response(
        self, rivals: Sequence[RadialPolicy], starts: Sequence[RadialPolicy] = ()
    ) -> RadialPolicy:
        """The policy of a global pass and then local ones, or a better one of the `rivals`.

        Args:
            rivals: Policies that are compared with the result of the last pass.
            starts: The local passes begin from one of these, if it beats the global pass.
        """
        few = max(self._states // 4, LEAST_STATES)
        policy = self._improved(self.imitation(LEAST_STATES), few, _GLOBAL_NOISE, is_global=True)
        policy = self._best_of([policy, self._best_constant(), *starts])
        for share, noise in _LOCAL_PASSES:
            count = max(int(self._states * share), LEAST_STATES)
            policy = self._best_of([policy, self._improved(policy, count, noise)])
        return self._best_of([policy, *rivals]) if rivals else policy

    def _best_constant(self) -> RadialPolicy:
        """Random shooting: the best action to hold throughout. It needs no fitted values."""
        game = self._game
        tried = self._improver.random(_SHOTS)
        actions = tried.repeat(_SHOT_PLAYERS, axis=0)
        first = self._frozen.start(LEAST_STATES, self._rng, self._population)
        states = first[np.tile(np.arange(_SHOT_PLAYERS), _SHOTS)]
        returns = np.zeros(len(states))
        for t in range(game.horizon):
            states, rewards = self._frozen.step(t, states, actions, self._rng)
            returns += game.discounts[t] * rewards
        self.steps += len(states) * game.horizon
        best = tried[[returns.reshape(_SHOTS, -1).mean(axis=1).argmax()]]
        basis = self._basis(0, first)
        function = self._improver.imitate(basis, best.repeat(len(first), axis=0))
        return self._policy([function] * game.horizon, self._improver.output)

    def _best_of(self, policies: list[RadialPolicy]) -> RadialPolicy:
        """The one with the highest return on common random numbers, of those that play fair."""
        policies = [p for p in policies if p.reads_features or not self._reads_features]
        seed = (int(self._rng.integers(2**32)),)
        players = min(self._states, _COMPARED_PLAYERS)
        value = partial(self._frozen.value, population=self._population, players=players, seed=seed)
        return max(policies, key=lambda policy: value(pure(policy)))
