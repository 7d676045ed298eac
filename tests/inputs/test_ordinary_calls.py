"""Calls that could give a believable wrong answer are right, or are refused."""

import datetime as dt
import os
import resource
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
import reference as ref
from reference import close, same

import torchstack as ts
from torchstack.runtime import batching

COORDS, Y, X = ref.field(60)
ONE = ts.grid(decay=4, nu=1.5, noise_ratio=0.1)
WITH_SILL = ts.grid(decay=4, nu=1.5, noise_ratio=0.1, sill=1)
COUNTS = np.random.default_rng(0).binomial(20, 0.3, 60)
CREW = np.arange(60) % 3
DAYS = [dt.date(2020, 1, day) for day in (1, 2, 3)]


@pytest.mark.parametrize(("family", "size"), [("binomial", "trials"), ("poisson", "exposure"), ("hurdle", "exposure")])
def test_an_outcome_needs_its_size_and_a_map_shows_the_response(family, size):
    stack = ts.fit(COORDS, COUNTS * (CREW > 0), family=family, candidates=WITH_SILL, **{size: 20})
    for call in (stack.predict, lambda coords: stack.sample(2, coords).outcome):
        with pytest.raises(ValueError, match=f"the fit had .*{size}="):
            call(COORDS)
    close(*(stack.sample(2, COORDS, seed=0, **sizes).signal for sizes in ({}, {size: 1})))
    for options, expected in (({}, {"target": "response"}), ({size: 5}, {size: 5})):
        mapped = ts.geo.predict_grid(stack, (0, 0, 1, 1), 1, **options)
        close(mapped["stddev"].item(), stack.predict([[0.5, 0.5]], **expected).stddev)


@pytest.mark.parametrize("target", ["outcome", "response"])
def test_the_unit_of_the_relative_noise_does_not_matter(target):
    fits = [ts.fit(COORDS, np.exp(Y), family="lognormal", relative_noise=unit * (1 + CREW)) for unit in (1, 400)]
    same(*(stack.predict(COORDS[:5] / 2, target=target) for stack in fits), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.r_[Y[:7], -9999, Y[8:]]}, r"y holds -9999 \(row 7\)"),
        ({"y": np.r_[Y[:7], -999, Y[8:]], "family": "student"}, r"y holds -999 \(row 7\)"),
        ({"y": np.r_[65535, COUNTS[1:]], "family": "auto"}, r"y holds 65535 \(row 0\)"),
        ({"y": np.r_[9999, COUNTS[1:] * (CREW[1:] > 0)], "family": "hurdle", "exposure": 3}, "y holds 9999"),
        ({"y": np.c_[np.r_[np.nan, Y[1:]], np.r_[Y[1:], -9999]], "gaps": True}, r"'y1'.* -9999 \(row 59\)"),
        ({"y": Y, "X": np.r_[X[:3, 0], -9999, X[4:, 0]]}, r"'X0' holds -9999 \(row 3\)"),
        ({"y": Y, "X": np.r_[np.finfo("f4").min, X[1:, 0]]}, "a no-data code"),
        ({"y": pd.Series(Y, name="zinc"), "X": pd.DataFrame({"zinc": Y})}, "'zinc' is y itself"),
        ({"y": pd.Series(CREW, dtype="category")}, "y is categorical"),
        ({"y": np.ones(60), "family": "binomial"}, "no absences"),
    ],
)
def test_data_that_is_known_to_be_wrong_is_refused_before_any_work(options, message, forbid_work):
    forbid_work()
    with pytest.raises(ValueError, match=message):
        ts.fit(COORDS, **options)


@pytest.mark.parametrize("names", [["lon", "lat"], ["decimalLatitude", "decimalLongitude"]])
def test_columns_named_as_longitude_and_latitude_are_degrees_in_either_order(names):
    degrees, kernel = [170, 60] + 20 * COORDS, ts.grid(decay=0.002, nu=1.5, noise_ratio=0.1)
    columns = degrees[:, ::-1] if "Lat" in names[0] else degrees
    table, right = pd.DataFrame(columns, columns=names), ts.fit(degrees, Y, lonlat=True, candidates=kernel)
    stack = ts.fit(table, Y, candidates=kernel)
    for targets in (table, table[names[::-1]], columns):
        same(stack.predict(targets), right.predict(degrees))
    maps = [ts.geo.predict_grid(fit, (170, 60, 190, 80), 5)["mean"] for fit in (stack, right)]
    close(*maps)
    plane = ts.fit(columns, Y, candidates=kernel).held_out
    same(ts.fit(table, Y, candidates=kernel, lonlat=False).held_out, plane)
    assert not ts.fit(1000 * table, Y, candidates=kernel).data.schema.lonlat
    with pytest.raises(ValueError, match="put them first"):
        ts.fit(pd.concat([pd.Series(Y, name="depth"), table], axis=1), Y)


def by_crew(levels):
    return pd.DataFrame({"crew": [levels[k % len(levels)] for k in CREW]})


@pytest.mark.parametrize("terms", [[], [ts.Random("crew")]])
@pytest.mark.parametrize(
    ("known", "new"),
    [
        (["01", "02", "03"], [1, 2, 3]),
        ([1, 2, 3], ["001", "2.0", "3"]),
        (DAYS, pd.to_datetime(DAYS)),
        (pd.to_datetime(DAYS), list(map(str, DAYS))),
        ([True, False], [1, 0]),
        ([0.1, 0.7], np.float32([0.1, 0.7])),
    ],
)
def test_a_level_is_the_same_under_another_type(known, new, terms):
    stack = ts.fit(COORDS, Y + 3 * CREW, by_crew(known).astype("category"), terms=terms, candidates=ONE)
    same(stack.predict(COORDS, by_crew(new)), stack.predict(COORDS, by_crew(known)))


def test_random_levels_are_never_all_new_by_their_kind_but_one_may_be_made_up():
    stack = ts.fit(COORDS, Y + 3 * CREW, by_crew("abc"), terms=[ts.Random("crew")], candidates=ONE)
    for codes in ([1, 2, 3], [2], DAYS):
        with pytest.raises(ValueError, match="of another kind, such as 'a'"):
            stack.predict(COORDS, by_crew(codes))
    same(stack.predict(COORDS, by_crew([-1])), stack.predict(COORDS, by_crew(["new"])))


@pytest.mark.parametrize("others", [[], ["x"]])
def test_a_random_column_that_is_left_out_is_the_average_level(others):
    table = by_crew("abc").assign(x=X[:, 0])[["crew", *others]]
    stack = ts.fit(COORDS, Y + 3 * CREW, table, terms=[ts.Random("crew")], candidates=ONE)
    three = table.iloc[[0, 0, 0]].assign(crew=list("abc"))
    averages = stack.sample(20_000, COORDS[[0, 0, 0]], three, seed=0).signal.mean(1)
    for given in (table[others][:1], table[others][:1].to_numpy() if others else None):
        found = stack.predict(COORDS[:1], given, target="signal")
        close([found.mean[0], found.stddev[0]], [averages.mean(), averages.std()], 0.01)


def test_arrows_dictionaries_and_the_regressors_integer_categories_are_factors():
    import pyarrow as pa

    y, classes = Y + 5 * (CREW == 1), by_crew([1, 2, 3]).astype("category")
    right = ts.fit(COORDS, y, classes, candidates=ONE).predict(COORDS, classes).mean
    arrow = pd.DataFrame({"crew": pd.arrays.ArrowExtensionArray(pa.array((CREW + 1).astype(str)).dictionary_encode())})
    close(ts.fit(COORDS, y, arrow, candidates=ONE).predict(COORDS, arrow).mean, right)
    table = classes.assign(x=COORDS[:, 0], y=COORDS[:, 1])
    close(ts.sklearn.StackRegressor(coords=["x", "y"], candidates=ONE).fit(table, y).predict(table), right)


def test_too_many_draws_or_levels_are_refused_at_once(forbid_work):
    stack, rng = ts.fit(COORDS, Y, candidates=ONE), np.random.default_rng(0)
    forbid_work()
    for call in (
        lambda: stack.sample(10**12, COORDS),
        lambda: stack.totals(COORDS, num_draws=10**12),
        lambda: stack.to_arviz(10**12),
        lambda: ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.1, num_draws=10**12),
    ):
        with pytest.raises(ValueError, match="draws of .* needs about"):
            call()
    with pytest.raises(ValueError, match="'id' has 6,000 levels, but may have 5,000"):
        ts.fit(rng.random((6000, 2)), rng.random(6000), pd.DataFrame({"id": pd.Categorical(range(6000))}))


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces it")
def test_a_limit_on_the_address_space_counts():
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**28, limits[1]))
    try:
        assert batching._free_host_memory(-1) <= 2**28 + 2**24
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_saving_keeps_the_files_group(tmp_path):
    groups = [4242] if os.geteuid() == 0 else list(set(os.getgroups()) - {os.getegid()})
    if not groups:
        pytest.skip("needs a second group")
    stack, path = ts.fit(COORDS, Y, candidates=ONE), tmp_path / "stack"
    path.touch(0o640)
    os.chown(path, -1, groups[0])
    stack.save(path)
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (groups[0], 0o640)


@pytest.mark.parametrize("progress", [None, True])
def test_a_program_without_stderr_can_fit(progress, monkeypatch):
    expected = ts.fit(COORDS, Y, candidates=ONE).held_out
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(batching._Bar, "display", lambda *_, **__: pytest.fail("a bar was shown"))
    with batching.showing(progress):
        assert batching.progress_bar(1, "work").disable
    same(ts.fit(COORDS, Y, candidates=ONE, progress=progress).held_out, expected)


@pytest.mark.host
def test_reports_from_several_threads_leave_the_settings_alone(tmp_path):
    import matplotlib

    stack = ts.fit(COORDS, Y, candidates=ONE)
    stack.report(tmp_path / "alone")
    before = list(warnings.filters), dict(matplotlib.rcParams)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(stack.report, [tmp_path / "first", tmp_path / "second"]))
    assert before == (warnings.filters, dict(matplotlib.rcParams))
    assert len({path.read_text() for path in tmp_path.iterdir()}) == 1


def fit_crews(labels):
    return ts.fit(COORDS, Y + 3 * CREW, pd.DataFrame({"crew": labels[CREW]}), terms=[ts.Random("crew")], candidates=ONE)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [(np.array(list("abc")), [b"a", b"b", b"c"]), (pd.cut([1, 2, 3], [0, 1, 2, 3]), pd.cut([1, 2, 3], [0.0, 1, 2, 3]))],
)
def test_bytes_and_intervals_are_the_same_levels(fitted, given):
    stack = fit_crews(fitted)
    same(*(stack.predict(COORDS[:3], pd.DataFrame({"crew": x})) for x in (fitted, given)))


def test_a_lost_time_zone_or_a_respelt_column_does_not_lose_the_effects():
    stack = fit_crews(pd.DatetimeIndex(DAYS, tz="Europe/Paris"))
    for name, message in (("crew", "another kind"), ("Crew", "spell them alike")):
        with pytest.raises(ValueError, match=message):
            stack.predict(COORDS[:3], pd.DataFrame({name: DAYS}))


def test_codes_among_exposures_weights_and_small_readings_are_refused():
    coded = np.where(np.arange(60) == 3, 9999.0, 2)
    with pytest.raises(ValueError, match=r"exposure holds a no-data code \(row 3"):
        ts.fit(COORDS, COUNTS, family="poisson", exposure=coded)
    with pytest.raises(ValueError, match=r"weights holds a no-data code \(row 3"):
        ts.fit(COORDS, Y, candidates=ONE).totals(COORDS, weights=coded)
    with pytest.raises(ValueError, match="-99"):
        ts.fit(COORDS, np.where(coded > 2, -99, Y))


def test_arrow_tables_are_read_and_classes_are_refused_at_every_door():
    pa = pytest.importorskip("pyarrow")
    stack = ts.fit(pa.table({"a": COORDS[:, 0], "b": COORDS[:, 1]}), Y, candidates=ONE)
    same(stack.held_out, ts.fit(COORDS, Y, candidates=ONE).held_out)
    for fit, classes in (
        (ts.fit, pa.array(CREW).dictionary_encode()),
        (ts.sklearn.StackRegressor().fit, pd.Series(CREW, dtype="category")),
    ):
        with pytest.raises(ValueError, match="y is categorical"):
            fit(COORDS, classes)


def test_the_calibration_of_a_right_model_with_non_detects_is_on_the_diagonal():
    rng = np.random.default_rng(0)
    y = np.exp(rng.normal(size=400))
    stack = ts.fit(rng.random((400, 2)), y.clip(1.5), family="lognormal", censored=y < 1.5, candidates=ONE)
    level, covered = ts.plot.calibration(stack.held_out, y.clip(1.5)).lines[0].get_data()
    assert np.abs(covered - level).max() < 0.1
