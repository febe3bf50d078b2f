import numpy as np
import pytest
from scipy import stats

import egta
from egta.reports.groups import median_interval
from tests.support.helpers import tiny


@pytest.mark.parametrize("runs", [3, 7, 21])
def test_the_interval_is_scipys(runs):
    values = np.random.default_rng(runs).lognormal(size=runs)
    theirs = stats.bootstrap((values,), np.median, method="percentile", rng=0).confidence_interval
    assert median_interval(values) == pytest.approx(theirs)
    with_gaps = np.column_stack([[*values, np.nan], [1.0, *[np.nan] * runs]])
    assert median_interval(with_gaps) == pytest.approx(np.column_stack([theirs, [1, 1]]))


def test_a_comparisons_legend_covers_no_curve():
    result = egta.solve(tiny("beach-bar-1d"), iterations=3)
    figure = egta.plot({f"method {k}": result for k in range(8)})
    figure.draw_without_rendering()
    (axes,) = figure.axes
    legend = axes.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= axes.xaxis.label.get_window_extent().y0
    assert axes.get_window_extent().height > 2 * figure.dpi
