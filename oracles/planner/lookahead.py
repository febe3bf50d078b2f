"""One step of lookahead in the simulator, with or without common noise."""

import copy
import math

import numpy as np

from mfg_envs.core.crowd import Crowd
from mfg_envs.core.scenarios import PlayerStates
from mfg_envs.particles import generators
from mfg_envs.particles.checked import SCRIPTED_DRAWS
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.generators import InverseGenerator, ScriptedGenerator, TiledGenerator
from mfg_envs.validation import Floats, Ints

# The golden ratio, then square roots of primes. Any further columns are drawn independently.
_INCREMENTS = np.array([(1 + 5**0.5) / 2, *np.sqrt([2, 3, 7, 11, 13, 19, 23, 29, 31, 41, 43])])
# Every value of an action costs calls of the game for each scenario, so few of them are used.
_SCENARIOS_PER_USED = 4
_LEAST_SCENARIOS = 16


class ReplayedGenerator(InverseGenerator):
    """A generator for a game's `move`, which repeats its draws after each `rewind`.

    Uniform and normal draws with a row for each of `rows` sorted states are spread evenly, as in
    Array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008). Row i is (shift + i * increment) mod 1, with a
    random shift. So each row alone has the right distribution, while the noise of neighbouring rows
    cancels in a regression. Any other draw is NumPy's own.
    """

    def __init__(self, seed: int, rows: int) -> None:
        super().__init__(np.random.PCG64(seed))
        self._start = self.bit_generator.state
        self._seed = seed
        self._rows = rows
        self._known: dict[tuple[int, generators.Shape, bool], Floats] = {}
        self.rewind()

    def rewind(self, subset: Ints | None = None) -> None:
        """Start again. The next draws are those of a `subset` of the rows, if one is given."""
        self.bit_generator.state = self._start
        if subset is not None:
            self.bit_generator.advance(int(subset[0]) << 40)  # type: ignore[attr-defined]
        self._subset = subset
        self._columns = 0  # that were drawn since

    def _standard(self, shape: generators.Shape, is_normal: bool) -> Floats | None:
        rows = self._rows if self._subset is None else len(self._subset)
        if not generators.has_row_for_each(shape, rows):
            return None
        first = self._columns
        count = math.prod(shape[1:])
        self._columns += count
        key = first, shape[1:], is_normal
        if key not in self._known:
            shares = np.random.default_rng([self._seed, first]).random((self._rows, count))
            increments = _INCREMENTS[first : first + count]
            even = slice(len(increments))
            shares[:, even] = (shares[0, even] + np.outer(np.arange(self._rows), increments)) % 1
            draws = generators.normal_quantiles(shares) if is_normal else shares
            self._known[key] = draws.reshape(self._rows, *shape[1:])
        return self._known[key] if self._subset is None else self._known[key][self._subset]


class Lookahead:
    """Steps many states at once.

    Attributes:
        frozen: the game in which the planner samples states, and judges policies.
    """

    def __init__(self, frozen: FrozenParticleGame, seed: int) -> None:
        self.frozen = frozen

    def __call__(
        self, t: int, players: PlayerStates, actions: np.ndarray, rng: ReplayedGenerator
    ) -> list[tuple[PlayerStates, Floats]]:
        """Next states and rewards for each of some equally likely branches, from rewound draws."""
        rng.rewind()
        return [self.frozen.step(t, players, actions, rng)]


# What follows in one scenario from one draw of the next shock: the summary and the next crowd, and
# that crowd's signals.
_Branch = tuple[tuple[object, Crowd], Floats]


class BranchingLookahead(Lookahead):
    """Draws the next shock afresh, as an antithetic pair, and moves the whole crowd under each.

    A scenario's own next shock is never used. So the value of an action holds no hint of the
    future, and has little noise.
    """

    def __init__(self, frozen: FrozenParticleGame, seed: int) -> None:
        scenarios = frozen.scenarios
        count = max(len(scenarios) // _SCENARIOS_PER_USED, _LEAST_SCENARIOS)
        fewer = scenarios.thinned(scenarios.rewards.shape[-1], count)
        super().__init__(FrozenParticleGame(frozen.game, fewer), seed)
        self._seed = seed
        self._branches: dict[int, list[list[_Branch]]] = {}

    def _branches_at(self, t: int) -> list[list[_Branch]]:
        """Two for each scenario. The sizes of their draws are stratified over the scenarios."""
        if t not in self._branches:
            count = len(self.frozen.scenarios)
            rng = np.random.default_rng([self._seed, t])
            shape = count, SCRIPTED_DRAWS
            shares = 0.5 + TiledGenerator(rng, count, 1).random(shape) / 2
            draws = generators.normal_quantiles(shares) * rng.choice([-1, 1], shape)
            self._branches[t] = [
                [self._branch(t, s, ScriptedGenerator(rng, sign * normals)) for sign in (1, -1)]
                for s, normals in enumerate(draws)
            ]
        return self._branches[t]

    def _branch(self, t: int, s: int, shock_rng: np.random.Generator) -> _Branch:
        game = self.frozen.game
        crowd = self.frozen.scenarios[s].crowd(t)
        shock = game.shock(t + 1, crowd.shock, shock_rng)
        shocked = Crowd(crowd.states, crowd.actions, crowd.weights, crowd.shock, shock)
        summary = game.summary(t, shocked)
        rng = TiledGenerator(np.random.default_rng([self._seed, t, 1]), len(crowd.weights[0]), 1)
        steps = enumerate(zip(crowd.states, crowd.actions, strict=True))
        moved = [game.move(t, *step, summary, rng, i) for i, step in steps]
        next_crowd = Crowd(moved, [], crowd.weights, shock)
        return (summary, next_crowd), game.signals(t + 1, next_crowd)

    def __call__(
        self, t: int, players: PlayerStates, actions: np.ndarray, rng: ReplayedGenerator
    ) -> list[tuple[PlayerStates, Floats]]:
        game = self.frozen.game
        outcomes = [(copy.deepcopy(players), np.empty(len(players))) for _ in range(2)]
        for s, rows in players.by_scenario():
            step = players[rows], actions[rows]
            branches = self._branches_at(t)[s]
            for (after, rewards), (summaries, signals) in zip(outcomes, branches, strict=True):
                rng.rewind(None if isinstance(rows, slice) else rows)
                after.states[rows], rewards[rows] = game.step(t, *step, summaries, rng)
                after.signals[rows] = signals
        return outcomes
