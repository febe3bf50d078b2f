import numpy as np
import pytest
from scipy import stats

import egta
from egta.reports.tables import band_name, median_interval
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


@pytest.mark.parametrize("runs", range(2, 10))
def test_a_band_is_called_a_range_if_it_is_one(runs):
    is_whole = median_interval(np.arange(runs)).tolist() == [0, runs - 1]
    assert (band_name(runs) == "range") == is_whole == (runs <= 5)


def test_a_report_describes_the_row_of_the_solution(monkeypatch, tmp_path):
    monkeypatch.setattr("egta.reports.page._pictures", lambda *_: "")
    result = egta.solve(tiny("beach-bar-1d"), oracle="exact", iterations=3)
    result.iteration = 1
    page = egta.write_report(result, tmp_path).read_text()
    row = result.history[1]
    assert "that of iteration 1," in page
    for cell in (f"{row['regret']:.4g}", f"{row['values'][0]:.4g}", "3"):
        assert f"<td>{cell}</td>" in page
