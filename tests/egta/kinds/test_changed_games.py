"""A game that is changed or copied after use gives a fresh game's answer, or an error."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from scipy import sparse

import egta
import mfg_envs
import oracles
from tests.support.particle_games import walk


class Climb(mfg_envs.Game):
    def __init__(self, chance=0.9, prize=1.0, bonus=2.0, horizon=4, start=1.0, rests=True):
        self.mask = np.array([[rests, True], [True, True]])
        super().__init__(
            horizon=horizon,
            initial=[start, 1 - start],
            n_actions=2,
            allowed=self.mask,
            final_reward=self.at_the_end,
        )
        self.prize, self.bonus = prize, bonus
        self.moves = np.array([[[1, 0], [1 - chance, chance]], [[0, 1], [0, 1]]])

    def at_the_end(self, states, population):
        return [0, self.bonus]

    def reward(self, t, crowd, population):
        return np.array([[0], [self.prize]])

    def transition(self, t, crowd, population):
        return self.moves


def answers(game):
    score = egta.evaluate(game, game.uniform_policy())
    return score.values[0], score.regret, egta.solve(game, solver="newton", iterations=2).regret


def set_item(name, index, value):
    return lambda game: getattr(game, name).__setitem__(index, value)


@pytest.mark.parametrize(
    "how", [lambda g: g, copy.copy, copy.deepcopy, lambda g: pickle.loads(pickle.dumps(g))]
)
@pytest.mark.parametrize(
    ("change", "fresh"),
    [
        (lambda game: setattr(game, "prize", 3), {"prize": 3}),
        (lambda game: setattr(game, "bonus", 5), {"bonus": 5}),
        (lambda game: setattr(game, "horizon", 6), {"horizon": 6}),
        (set_item("moves", (0, 1), [0.75, 0.25]), {"chance": 0.25}),
        (set_item("initial", 0, [0.5, 0.5]), {"start": 0.5}),
        (set_item("mask", (0, 0), False), {"rests": False}),
    ],
)
def test_a_custom_game(how, change, fresh):
    before = answers(used := Climb())
    change(game := how(used))
    assert answers(game) == answers(Climb(**fresh)) != before


@pytest.mark.parametrize("how", [lambda g: g, copy.copy, copy.deepcopy])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("noise", 0.1),
        ("crowd_aversion", 3),
        ("move_cost", 1),
        ("horizon", 2),
        ("reward_matrix", np.eye(3)),
    ],
)
def test_a_built_in_game(how, name, value):
    options = {"size": 3, "horizon": 3}
    before = answers(used := mfg_envs.make_game("chasing", **options))
    setattr(game := how(used), name, value)
    assert (
        answers(game) == answers(mfg_envs.make_game("chasing", **options | {name: value})) != before
    )


def test_what_cannot_follow_a_change_is_refused():
    ring = mfg_envs.make_game("beach-bar-1d", size=4, horizon=2)
    for name in ("size", "bar", "discount"):
        with pytest.raises(AttributeError, match="call make_game"):
            setattr(ring, name, 1)
    with pytest.raises(ValueError, match="read-only"):
        ring.transition(0, None, 0).data[0] = 1
    ring.initial[0, 0] = 0.9
    with pytest.raises(ValueError, match="sum to one"):
        answers(ring)

    class Closure(Climb):
        def __init__(self):
            super().__init__()
            arguments = {"horizon": 2, "initial": [1, 0], "n_actions": 2, "discount": 0.9}
            mfg_envs.Game.__init__(self, **arguments, final_reward=lambda *_: [0, self.bonus])

    answers(game := Closure())
    game.discount = 0.5
    with pytest.raises(ValueError, match="discount was changed"):
        answers(game)


def test_a_copy_of_the_mask_that_is_changed_in_place_is_refused():
    game = Climb()
    game.allowed = game.mask.copy()
    answers(game)
    game.allowed[0, 0] = False
    with pytest.raises(ValueError, match="allowed was changed"):
        answers(game)


def test_a_result_is_not_scored_on_another_game():
    result = egta.solve(game := Climb(), iterations=1)
    game.prize = 2
    with pytest.raises(ValueError, match="has changed since it was solved"):
        egta.finite_player_regret(result, 5)


def test_set_mean_field_reads_the_game_again():
    env = gymnasium.make("mfg_envs/Game-v0", game=(game := Climb(start=0))).unwrapped
    game.prize = 7
    env.set_mean_field(None)
    env.reset()
    assert env.step(0)[1] == 7


def test_a_read_only_matrix_that_is_unlocked_and_changed_is_read_again():
    game = Climb()
    mfg_envs.Game.__init__(game, horizon=2, initial=[1, 0], n_actions=2)
    game.moves = sparse.csr_array(game.moves.reshape(4, 2))
    for chance in (0.9, 0.25):
        game.moves.data.flags.writeable = True
        game.moves.data[1:3] = 1 - chance, chance
        game.moves.data.flags.writeable = False
        assert egta.evaluate(game, game.uniform_policy()).values[0] == pytest.approx(chance / 2)


class Priced(mfg_envs.Game):
    """Rock, paper, scissors, whose rewards are all zero at the equilibrium, in any units."""

    def __init__(self, unit, origin, prize=1.0, horizon=3):
        super().__init__(horizon=horizon, initial=[0.5, 0.3, 0.2], n_actions=3, discount=0.9)
        self.wins = unit * np.array([[0, -1, prize], [1, 0, -1], [-1, 1, 0]])
        self.origin = origin

    def reward(self, t, crowd, population):
        return self.origin + (self.wins @ crowd[0].sum(axis=0))[None]

    def transition(self, t, crowd, population):
        return np.tile(np.eye(3), (3, 1))


UNITS = pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1, 1e8), (1e12, 0)])


@UNITS
@pytest.mark.parametrize("horizon", [3, np.inf])
@pytest.mark.usefixtures("no_reports")
def test_a_changed_tabular_game_is_noticed_in_any_units(unit, origin, horizon, tmp_path):
    for iterations in (1, 2):
        egta.train(
            tmp_path, game=Priced(unit, origin, 1, horizon), oracle="exact", iterations=iterations
        )
    with pytest.raises(egta.InputError, match="has changed"):
        egta.load_run(tmp_path, game=Priced(unit, origin, 1.02, horizon))


@UNITS
def test_a_game_that_reads_actions_needs_them_in_any_units(unit, origin):
    game = Priced(unit, origin)
    states = egta.evaluate(game, game.uniform_policy()).mean_field.states
    with pytest.raises(egta.InputError, match="depends on the crowd's actions"):
        gymnasium.make("mfg_envs/Game-v0", game=game, mean_field=states)


FEW = {
    "simulator": {"players": 100, "planner": False},
    "oracle": {"name": "planner", "states": 128},
}


@UNITS
@pytest.mark.usefixtures("no_reports")
def test_a_changed_particle_game_is_noticed_in_any_units(unit, origin, tmp_path):
    def priced(cost):
        return walk(reward=lambda t, states, *_: origin - unit * cost * states[:, 0] ** 2)

    egta.train(tmp_path, game=priced(1), iterations=0, **FEW)
    egta.load_run(tmp_path, game=priced(1))
    with pytest.raises(egta.InputError, match="has changed"):
        egta.load_run(tmp_path, game=priced(1.001))


@pytest.mark.usefixtures("no_reports")
def test_a_solution_is_refused_for_other_actions_of_the_same_total_size(tmp_path):
    def choosing(*choices):
        return walk(action_space=spaces.MultiDiscrete(choices), move=lambda t, states, *_: states)

    result = egta.train(tmp_path / "a", game=choosing(3, 2), iterations=0, **FEW)
    with pytest.raises(egta.InputError, match=r"had \[3, 2\] choices; this game's have \[2, 3\]"):
        egta.train(tmp_path / "b", game=choosing(2, 3), start=result, iterations=0, **FEW)
    with pytest.raises(egta.InputError, match="actions outside"):
        gymnasium.make("mfg_envs/Game-v0", game=choosing(2, 3), mean_field=result.mean_field)


@pytest.mark.usefixtures("no_reports")
def test_a_change_that_the_solution_does_not_meet_is_noticed(tmp_path):
    class Resting(Climb):
        fine = 1.0

        def reward(self, t, crowd, population):
            return super().reward(t, crowd, population) - np.array([[self.fine, 0], [0, 0]])

    game = Resting()
    assert (
        egta.train(tmp_path, game=game, oracle="exact", solver="newton", iterations=2).regret
        < 1e-12
    )
    game.fine = 2.0
    with pytest.raises(egta.InputError, match=r"has changed.*at iteration 0"):
        egta.load_run(tmp_path, game=game)


@pytest.mark.usefixtures("no_reports")
def test_a_change_is_noticed_where_the_mean_field_lies_on_a_jump(tmp_path):
    class Minority(Climb):
        def reward(self, t, crowd, population):
            return self.prize - 10 * np.sign(crowd[0].sum(axis=0, keepdims=True) - 0.5)

    egta.train(tmp_path, game=Minority(prize=1), oracle="exact", iterations=0)
    with pytest.raises(egta.InputError, match="has changed"):
        egta.load_run(tmp_path, game=Minority(prize=1.1))


class Route:
    """The shortest way over the lake, which the uniform policy hardly ever finds."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        moves = np.zeros(16, int)
        moves[[0, 4, 8, 9, 13, 14]] = 1, 1, 2, 1, 2, 2
        return moves[observation["observation"]], None

    def arrays(self):
        return {}

    @classmethod
    def from_arrays(cls, arrays):
        return cls()


class KnowsTheRoute(oracles.Responder):
    def respond(self, request):
        return oracles.Reply(Route())


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("iterations", [0, 2])
def test_a_prize_that_only_a_trained_policy_wins_is_noticed(iterations, tmp_path):
    def lake(prize):
        return mfg_envs.EnvGame(
            lambda: gymnasium.make("FrozenLake-v1", is_slippery=False),
            horizon=6,
            reward=lambda t, features, actions, rewards, crowd, population: prize * rewards,
        )

    job = {"oracle": KnowsTheRoute(), "simulator": FEW["simulator"], "iterations": iterations}
    first, again = (egta.train(tmp_path, game=lake(1), **job) for _ in range(2))
    assert again.history == first.history
    with pytest.raises(egta.InputError, match="has changed"):
        egta.train(tmp_path, game=lake(1.1), **job)
    if iterations:  # until then, only the regret knows of the prize
        with pytest.raises(egta.InputError, match="has changed"):
            egta.load_run(tmp_path, game=lake(1.1))
