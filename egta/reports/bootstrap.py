"""The uncertainty of a median over seeds."""

from functools import cache

import numpy as np

from mfg_envs.inputs.checks import Floats

_RESAMPLES = 4000


@cache
def _levels(runs: int) -> Floats:
    """Return the quantiles of the data at which the interval ends. They depend only on ranks."""
    ranks = np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs))
    ends = np.quantile(np.median(ranks, axis=1), [0.025, 0.975], method="inverted_cdf")
    return ends / max(runs - 1, 1)


def median_interval(values: Floats) -> Floats:
    """Return the 95% percentile bootstrap interval (2, ...) of the median of `values` (run, ...).

    A NaN is a run that has no value there. With few runs, the interval is their whole range.
    """
    table = values.reshape(len(values), -1)
    counts = np.isfinite(table).sum(axis=0)
    ends = np.empty((2, len(counts)))
    for count in np.unique(counts).tolist():
        ends[:, counts == count] = np.nanquantile(table[:, counts == count], _levels(count), axis=0)
    return ends.reshape(2, *values.shape[1:])
