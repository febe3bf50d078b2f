"""The generators that a game's code gets, against NumPy's own."""

import numpy as np
import pytest
from scipy import stats

from mfg_envs.particles.generators import ScriptedGenerator, TiledGenerator
from oracles.planner.lookahead import ReplayedGenerator

ROWS = 12  # three copies of four players
GENERATORS = {
    "tiled": lambda seed: TiledGenerator(np.random.default_rng(seed), 4, 3),
    "replayed": lambda seed: ReplayedGenerator(seed, ROWS),
    "scripted": lambda seed: ScriptedGenerator(
        np.random.default_rng(seed), np.random.default_rng([seed, 1]).normal(size=2 * ROWS)
    ),
}
# For each distribution, its parameters. The first may be given for each row.
PARAMETERS = {
    **dict.fromkeys(["chisquare", "exponential", "pareto", "poisson", "power", "rayleigh"], (2,)),
    **dict.fromkeys(["standard_gamma", "standard_t", "weibull", "zipf", "integers"], (2,)),
    **dict.fromkeys(["beta", "f", "gamma", "gumbel", "laplace", "logistic", "lognormal"], (2, 3)),
    **dict.fromkeys(["noncentral_chisquare", "normal", "vonmises", "wald"], (2, 3)),
    **dict.fromkeys(["binomial", "negative_binomial"], (2, 0.4)),
    **dict.fromkeys(["geometric", "logseries"], (0.09,)),
    **dict.fromkeys(["random", "standard_cauchy", "standard_exponential", "standard_normal"], ()),
    "uniform": (2, 30),
    "triangular": (2, 25, 30),
    "hypergeometric": (2, 5, 4),
    "noncentral_f": (2, 3, 1),
    "multinomial": (2, [0.3, 0.7]),
}


def calls_of(name):
    """The distribution with each form of `size`, and with a parameter for each row."""
    parameters = PARAMETERS[name]
    for size in (None, ROWS, (ROWS, 2), [ROWS], np.array([2, ROWS]), (), 0):
        yield lambda rng, size=size: getattr(rng, name)(*parameters, size=size)
    if parameters:
        first, *others = parameters
        by_row = first * np.repeat([1, 3, 10], 4)
        for form in (by_row, by_row.tolist(), tuple(by_row), by_row[:, None].tolist()):
            yield lambda rng, form=form: getattr(rng, name)(form, *others)
        yield lambda rng: getattr(rng, name)(list(by_row), *others, size=ROWS)


def shuffled(rng):
    rows = np.arange(ROWS)
    rng.shuffle(rows)
    return rows


def filled(draw):
    out = np.empty(ROWS)
    assert draw(out=out) is out
    return out


OTHER_CALLS = {
    "bytes": [lambda rng: np.array(list(rng.bytes(ROWS)))],
    "choice": [
        lambda rng: rng.choice([-1, 1]),
        lambda rng: rng.choice(5),
        lambda rng: rng.choice(3, ROWS, True, [0.1, 0.2, 0.7]),
        lambda rng: rng.choice(ROWS, ROWS, replace=False),
        lambda rng: rng.choice(4, 2, False, [0.1, 0.1, 0.1, 0.7]),
        lambda rng: rng.choice(np.arange(6).reshape(2, 3), ROWS, True, None, 1),
        lambda rng: rng.choice(range(ROWS), size=(ROWS, 2)),
    ],
    "dirichlet": [lambda rng: rng.dirichlet([1, 5], ROWS), lambda rng: rng.dirichlet([1] * ROWS)],
    "integers": [
        lambda rng: rng.integers(2**63),
        lambda rng: rng.integers(2**63) % 7,
        lambda rng: rng.integers(2**62, 2**62 + 3) % 7,
        lambda rng: rng.integers(0, 3, None, int),
        lambda rng: rng.integers(-3, 3, ROWS, np.int8, True),
        lambda rng: rng.integers(2, dtype=bool),
        lambda rng: rng.integers(low=0, high=range(1, ROWS + 1)),
    ],
    "multivariate_hypergeometric": [lambda rng: rng.multivariate_hypergeometric([4, 9], 5, ROWS)],
    "multivariate_normal": [lambda rng: rng.multivariate_normal([0, 3], [[1, 1], [1, 2]], ROWS)],
    "normal": [
        lambda rng: rng.normal(scale=np.float32(2), loc=np.ones(2, np.float32), size=(ROWS, 2)),
        lambda rng: rng.normal(size=(ROWS, ROWS)).sum(axis=0),
        lambda rng: stats.norm.rvs(1, 2, ROWS, random_state=rng),
    ],
    "permutation": [lambda rng: rng.permutation(ROWS)],
    "permuted": [lambda rng: rng.permuted(np.arange(ROWS))],
    "random": [lambda rng: rng.random(ROWS, np.float32), lambda rng: filled(rng.random)],
    "shuffle": [shuffled],
    "spawn": [lambda rng: rng.spawn(2)[1].normal(size=ROWS)],
    "standard_exponential": [lambda rng: filled(rng.standard_exponential)],
    "standard_normal": [lambda rng: rng.standard_normal(ROWS, dtype="float32")],
    "uniform": [lambda rng: rng.uniform(np.int8(-100), np.full(ROWS, 100, np.int8))],
}


def test_every_method_of_numpys_generator_is_tried():
    methods = {name for name in dir(np.random.Generator) if not name.startswith("_")}
    assert methods - {"bit_generator"} == {*PARAMETERS, *OTHER_CALLS}


@pytest.mark.parametrize("kind", GENERATORS)
def test_each_call_has_numpys_type_shape_and_distribution(kind):
    """One more call on each of 150 generators is set against as many calls of NumPy's."""
    calls = [(name, call) for name in PARAMETERS for call in calls_of(name)]
    calls += [(name, call) for name, listed in OTHER_CALLS.items() for call in listed]
    generators = [GENERATORS[kind](seed) for seed in range(150)]
    fresh = [dict(vars(generator)) for generator in generators]
    plain = np.random.default_rng(1)
    for name, call in calls:
        for generator, attributes in zip(generators, fresh, strict=True):
            vars(generator).update(attributes)  # so that its arranged draws are not used up
        ours = [call(generator) for generator in generators]
        theirs = [call(plain) for _ in generators]
        assert type(ours[0]) is type(theirs[0]), name
        ours, theirs = np.array(ours), np.array(theirs)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        if ours.size:
            last_entries = (draws.reshape(len(draws), -1)[:, -1] for draws in (ours, theirs))
            assert stats.ks_2samp(*last_entries, method="asymp").pvalue > 1e-5, name


@pytest.mark.parametrize("kind", GENERATORS)
@pytest.mark.parametrize(
    "call",
    [
        lambda rng: rng.normal(0, -1, ROWS),
        lambda rng: rng.normal(np.zeros((2, ROWS)), 1, ROWS),
        lambda rng: rng.normal(np.zeros(5), 1, ROWS),
        lambda rng: rng.normal(size=float(ROWS)),
        lambda rng: rng.random((ROWS, -1)),
        lambda rng: rng.uniform(1, 0, ROWS),
        lambda rng: rng.uniform(0, np.inf, ROWS),
        lambda rng: rng.integers(3, 3),
        lambda rng: rng.choice(2, p=[0.5, 0.6]),
    ],
)
def test_a_call_that_numpy_refuses_is_refused_alike(kind, call):
    with pytest.raises((TypeError, ValueError, OverflowError)) as expected:
        call(np.random.default_rng(0))
    with pytest.raises(expected.type) as found:
        call(GENERATORS[kind](0))
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize("name", PARAMETERS)
def test_strategies_share_every_draw_whose_parameters_they_share(name):
    draws = getattr(GENERATORS["tiled"](0), name)(*PARAMETERS[name], size=(ROWS, 2))
    assert np.array_equal(draws[:8], draws[4:])


def test_a_tiled_sample_is_a_latin_hypercube():
    draws = TiledGenerator(np.random.default_rng(0), 50, 2).random(100)
    assert sorted((50 * draws[:50]).astype(int)) == list(range(50))


def test_a_scripted_choice_follows_the_script():
    for sign in (-1, 1):
        rng = ScriptedGenerator(np.random.default_rng(0), np.full(4, 3.0 * sign))
        assert [rng.choice([-1, 1]), rng.choice([-1, 1], p=[0.1, 0.9])] == [sign, sign]
        assert rng.integers(100) == (99 if sign > 0 else 0)


def test_a_spawned_generator_repeats_after_a_rewind():
    rng = ReplayedGenerator(0, ROWS)
    first = [rng.spawn(1)[0].random() for _ in range(2)]
    rng.rewind()
    assert [rng.spawn(1)[0].random() for _ in range(2)] == first
    assert first[0] != first[1]
