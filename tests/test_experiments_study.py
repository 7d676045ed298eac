import warnings

import pytest
from matplotlib.figure import Figure

import torchstack as ts

SHORT = {"num_chains": 1, "warmup_steps": 10, "num_samples": 10}


@pytest.fixture(scope="module")
def table():
    with warnings.catch_warnings(action="ignore"):  # about so short a chain
        return ts.experiments.study("simulation3", [30, 50], 2, methods=["default", "nuts"], num_test=20, nuts=SHORT)


def test_a_study_has_a_row_for_each_fit_and_holds_its_intervals_against_the_truth(table):
    assert table.groupby(["n", "replicate"]).method.agg(list).tolist() == [["default", "nuts", "oracle"]] * 4
    fits, sill = table[table.method != "oracle"], table.sill_true.max()
    assert (fits.sill_covered == ((fits.sill_lower <= sill) & (sill <= fits.sill_upper))).all()
    assert (fits.range_lower < fits.range_upper).all() and table.rmspe.nunique() == 12


def test_a_data_set_does_not_depend_on_the_other_sizes_or_methods(table):
    alone = ts.experiments.study("simulation3", 50, 1, methods="default", num_test=20)
    assert alone.rmspe.tolist() == pytest.approx(table.query("n == 50 and replicate == 0 and method != 'nuts'").rmspe)


def test_the_figure_has_a_box_for_each_method_and_size_or_a_line_for_each_interval(table):
    assert len(ts.plot.study(table, ax=Figure().subplots()).patches) == 6
    ax = ts.plot.study(table, "sill", ax=Figure().subplots())
    assert list(ax.lines[-1].get_ydata()) == [ts.experiments.SETTINGS["simulation3"].sill] * 2
    lines = ax.collections
    drawn = sorted(segment[0, 1] for each in lines for segment in each.get_segments())
    assert drawn == pytest.approx(sorted(table.sill_lower.dropna()))


def test_bad_arguments_are_refused(table):
    with pytest.raises(ValueError, match="methods must be some of"):
        ts.experiments.study("simulation3", methods=["mcmc"])
    with pytest.raises(ValueError, match="has no 'speed'"):
        ts.plot.study(table, "speed")
    with pytest.raises(ValueError, match="no method in the table has a 'range'"):
        ts.plot.study(table[table.method == "oracle"], "range")


def test_the_interval_of_a_range_near_the_sites_spacing_holds_the_truth():
    table = ts.experiments.study("simulation3", 50, 10, methods="default", num_test=5)
    assert table.range_covered.mean() >= 0.8
