"""Kernel density estimates against the plain sum of Gaussians."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfg_envs
from mfg_envs.core import crowd


def crowd_of(particles, weights=None):
    weights = np.full(len(particles), 1 / len(particles)) if weights is None else weights
    return mfg_envs.Crowd([particles], [], [weights])


def plain_density(points, particles, weights, width, period=None):
    images = period * np.arange(-4, 5) if period else 0
    width = np.broadcast_to(width, points.shape[1])[:, None]
    gaps = (points[:, None] - particles)[..., None] + images
    kernels = np.exp(-(gaps**2) / 2 / width**2) / width / np.sqrt(2 * np.pi)
    return kernels.sum(-1).prod(-1) @ weights


@given(
    st.integers(1, 3),
    st.sampled_from([10, 500]),
    st.sampled_from([None, 1.0]),
    st.floats(0.02, 0.4) | st.just(0.002),
    st.booleans(),
)
def test_the_density_is_the_sum_of_gaussians(dim, count, period, width, by_axis):
    rng = np.random.default_rng(count)
    particles, weights = rng.beta(0.5, 2, (count, dim)), rng.dirichlet(np.ones(count))
    points = np.vstack([rng.uniform(-0.2, 1.2, (30, dim)), particles[:10]])
    width = width / np.arange(1, dim + 1) if by_axis else width
    expected = plain_density(points, particles, weights, width, period)
    crowd = crowd_of(particles, weights)
    found = crowd.density(points, width, 0, period=period)
    np.testing.assert_allclose(found, expected, atol=3e-3 * expected.max())
    assert (found > 0).all()
    np.testing.assert_allclose(crowd.mean(0), np.average(particles, 0, weights))


SPREAD_OUT = {
    "a stray": lambda rng, shape: np.vstack(
        [rng.normal(0, 0.3, shape)[1:], np.full(shape[1], 1e9)]
    ),
    "heavy tails": lambda rng, shape: rng.standard_cauchy(shape),
    "two far towns": lambda rng, shape: (
        rng.normal(0, 0.3, shape) + 1e5 * (rng.random((shape[0], 1)) < 0.5)
    ),
    "thin everywhere": lambda rng, shape: rng.uniform(0, 3000, shape),
}


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("draw", SPREAD_OUT.values(), ids=SPREAD_OUT)
def test_a_spread_out_crowd_is_accurate_everywhere_and_sums_few_kernels(draw, dim, monkeypatch):
    particles = draw(np.random.default_rng(0), (5000, dim))
    kernel, pairs = crowd._kernel, []
    monkeypatch.setattr(crowd, "_kernel", lambda g, p: pairs.append(g.size / dim) or kernel(g, p))
    found = crowd_of(particles).density(particles, 0.15)[-300:]
    expected = plain_density(particles[-300:], particles, np.full(5000, 1 / 5000), 0.15)
    np.testing.assert_allclose(found, expected, rtol=0.01)
    assert (
        sum(pairs) < 200 * 5000
    )  # a kernel reaches 154 square bandwidths, each with a particle at most


def test_a_density_over_some_coordinates_is_the_marginal():
    particles = np.random.default_rng(0).normal(size=(500, 5))
    crowd, chosen = crowd_of(particles), particles[:, [3, 1]]
    expected = crowd_of(chosen).density(chosen, [0.2, 0.4])
    for points in (particles, chosen):
        np.testing.assert_allclose(crowd.density(points, [0.2, 0.4], coordinates=[3, 1]), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": [0.1, 0.1]}, "one for each of the 3 coordinates"),
        ({"bandwidth": [0.1, 0, 0.1]}, "bandwidth must be above 0"),
        ({"bandwidth": 0.1, "coordinates": [3]}, "between 0 and 2"),
        ({"bandwidth": 0.1, "coordinates": [1, 1]}, "each once"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(mfg_envs.InputError, match=message):
        crowd_of(np.eye(3)).density(np.eye(3), **options)
