"""Invariant distributions of chains that rarely cross between their parts, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import logsumexp, softmax

import egta
import mfg_envs
from mfg_envs.tabular.invariant import long_run_average

FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


def ladder(up, down):
    chain = np.diag(up, 1) + np.diag(down, -1)
    return chain + np.diag(1 - chain.sum(axis=1))


def two_wells(size, ridge):
    """A chain that drifts away from `ridge`, and its distribution by detailed balance."""
    up = np.where(np.arange(size - 1) < ridge, 0.05, 0.4)
    return ladder(up, 0.45 - up), softmax(np.append(0, np.log(up / (0.45 - up)).cumsum()))


@FORMS
@pytest.mark.parametrize(("size", "ridge"), [(12, 5), (45, 17), (201, 100), (502, 250)])
def test_an_irreducible_chain_has_one_answer_from_any_start(form, size, ridge):
    chain, exact = two_wells(size, ridge)
    for start in np.eye(size)[[0, ridge, -1]]:
        assert long_run_average(form(chain), start) == pytest.approx(exact, rel=1e-9, abs=1e-200)


@given(st.integers(0, 10**6), st.sampled_from([1, 30, 100]), st.booleans())
def test_a_rough_landscape_has_its_boltzmann_distribution(seed, roughness, is_sparse):
    """A Metropolis chain on a torus, with many wells."""
    energies = roughness * np.random.default_rng(seed).random(144)
    cells = np.arange(144).reshape(12, 12)
    chain = np.zeros((144, 144))
    for neighbours in (np.roll(cells, step, axis).ravel() for step in (1, -1) for axis in (0, 1)):
        chain[cells.ravel(), neighbours] = np.exp(energies - energies[neighbours]).clip(max=1) / 4
    chain += np.diag(1 - chain.sum(axis=1))
    found = long_run_average(sparse.csr_array(chain) if is_sparse else chain, np.eye(144)[0])
    assert found == pytest.approx(softmax(-energies), rel=1e-8, abs=0)


@FORMS
@pytest.mark.parametrize("size", [9, 60, 500])
def test_gamblers_ruin_from_the_bottom_of_a_well(form, size):
    up = np.where(np.arange(size) < size // 2, 0.4, 0.05)
    up[0] = up[-1] = 0
    down = np.where(up > 0, 0.45 - up, 0)
    odds = np.append(0, np.log(down[1:-1] / up[1:-1]).cumsum())
    wins = np.exp(logsumexp(odds[: size // 2]) - logsumexp(odds))
    start = 0.9 * np.eye(size)[size // 2] + 0.1 * np.eye(size)[0]
    found = long_run_average(form(ladder(up[:-1], down[1:])), start)
    assert found[[0, -1]] == pytest.approx([1 - 0.9 * wins, 0.9 * wins], rel=1e-9)


class Chain(mfg_envs.Game):
    def __init__(self, chain, start, reads_crowd=False):
        super().__init__(horizon=math.inf, discount=0.9, initial=start, n_actions=1)
        self.chain = chain
        self.reads_crowd = reads_crowd

    def reward(self, t, crowd, population):
        return np.linspace(1, 2, self.n_states)[:, None]

    def transition(self, t, crowd, population):
        if not self.reads_crowd:
            return self.chain
        pace = 1 - crowd[0, -1, 0] / 2
        return pace * self.chain + (1 - pace) * np.eye(self.n_states)


def test_a_population_that_is_absorbed_very_late_keeps_its_mass():
    up = np.append(0, np.full(248, 0.8))
    score = egta.evaluate(
        Chain(ladder(up, np.full(249, 0.01)), np.eye(250)[-1]), np.ones((1, 250, 1))
    )
    assert score.mean_field.states[0, 0, 0] == 1
    assert score.values == pytest.approx([10])


@FORMS
def test_wells_whose_crossing_underflows_count_as_separate_with_a_warning(form):
    chain, _ = two_wells(1001, 500)
    start = 0.3 * np.eye(1001)[100] + 0.7 * np.eye(1001)[900]
    with pytest.warns(UserWarning, match="count as separate"):
        found = long_run_average(form(chain), start)
    assert found[[0, -1]] == pytest.approx([0.3 * 7 / 8, 0.7 * 7 / 8])


@pytest.mark.parametrize("start", [0, -1])
def test_a_population_that_rests_in_one_well_is_right_or_warned_of(start, recwarn):
    chain, exact = two_wells(45, 20)
    game = Chain(chain, np.eye(45)[start], reads_crowd=True)
    found = egta.evaluate(game, game.uniform_policy()).mean_field.states[0, 0]
    is_warned = any("metastable" in str(warning.message) for warning in recwarn)
    assert is_warned != np.allclose(found, exact, atol=1e-3)
