"""Each kind of input that users bring, through every entry point."""

import warnings

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference as ref
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from reference import close, same

import torchstack as ts

COORDS, Y, X = ref.field(30)
TARGETS, _, NEW_X = ref.field(5, seed=1)
ONE = ts.grid(decay=4, nu=1.5, noise_ratio=0.1)
SOIL = np.array(["sand", "clay", "loam"] * 10)


def nuts(*data, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R-hat|the effective sample|NUTS had")  # the chains are far too short
        return ts.mcmc.fit(*data, nu=1.5, decay=4, num_samples=4, warmup_steps=0, num_chains=1, **options)


FITS = {
    "exact": lambda *data, **options: ts.fit(*data, candidates=ONE, **options),
    "vecchia": lambda *data, **options: ts.fit(*data, candidates=ONE, solver=ts.Vecchia(neighbors=8), **options),
    "nuts": nuts,
}
ENTRIES = FITS | {"cross_validate": lambda *data, **options: ts.cross_validate(ONE, *data, **options)}
every_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
every_entry = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)


def held_out(result):
    return getattr(result, "held_out", result)


def changed(values, rows, value):
    values = np.array(values, dtype=float if isinstance(value, float) else object)
    values[rows] = value
    return values


@pytest.fixture(scope="module")
def default_prediction():
    return ts.fit(COORDS, Y, X).predict(TARGETS, NEW_X)


@pytest.mark.parametrize(
    ("unit", "origin", "y_unit", "y_origin", "x_origin"),
    [(30, [500_000, 5_400_000], 1, 0, 0), (1e-3, 0, 1e-9, 0, 0), (1, 0, 1, 1e7, 1e6)],
)
def test_defaults_do_not_depend_on_units_or_origin(default_prediction, unit, origin, y_unit, y_origin, x_origin):
    stack = ts.fit(COORDS * unit + origin, Y * y_unit + y_origin, X + x_origin)
    moved = stack.predict(TARGETS * unit + origin, NEW_X + x_origin)
    close((moved.mean - y_origin) / y_unit, default_prediction.mean, 1e-6)
    close(moved.stddev / y_unit, default_prediction.stddev, 1e-6)


def test_default_nuts_priors_do_not_depend_on_units():
    with pytest.warns(UserWarning):
        first, second = (
            ts.mcmc.fit(COORDS * unit, Y * unit, X * unit, nu=0.5, num_samples=5, warmup_steps=0, num_chains=1)
            for unit in (1, 1e4)
        )
    close(second.draws["decay"] * 1e4, first.draws["decay"], 1e-4)
    close(second.draws["sill"] / 1e8, first.draws["sill"], 1e-4)


@settings(max_examples=4)
@given(order=st.permutations(range(30)))
def test_defaults_do_not_depend_on_the_order_of_rows(default_prediction, order):
    same(ts.fit(COORDS[order], Y[order], X[order]).predict(TARGETS, NEW_X), default_prediction, 1e-6)


@settings(max_examples=12)
@given(st.sampled_from(ref.SOLVERS), st.floats(-6, 6), st.floats(-9, 9), st.floats(-1e4, 1e4), st.integers(0, 5))
def test_units_origin_and_chunks_change_nothing(solver, log_unit, log_y_unit, origin, cut):
    def fit(unit, y_unit, origin):
        candidates = ts.grid(decay=[3 / unit, 9 / unit], nu=1, noise_ratio=0.1)
        return ts.fit(
            (COORDS + origin) * unit, (Y + origin) * y_unit, (X + origin) * unit, candidates=candidates, solver=solver
        )

    unit, y_unit = 10**log_unit, 10**log_y_unit
    stack, expected = fit(unit, y_unit, origin), fit(1, 1, 0).predict(TARGETS, NEW_X)
    chunks = [
        stack.predict((TARGETS[s] + origin) * unit, (NEW_X[s] + origin) * unit) for s in (slice(cut), slice(cut, None))
    ]
    close(torch.cat([chunk.icdf(0.9) for chunk in chunks]) / y_unit - origin, expected.icdf(0.9), 1e-7)


@settings(max_examples=20)
@given(st.data(), st.integers(0, 7), st.integers(1, 3), st.sampled_from(ref.SOLVERS), st.sampled_from(["loo", 2]))
def test_any_small_input_gives_finite_results_or_our_own_error(data, n, d, solver, folds):
    table = data.draw(
        hnp.arrays(float, (n, d + 2), elements=st.floats(-1e6, 1e6, width=32), fill=st.sampled_from([0, 1]))
    )
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            stack = ts.fit(table[:, :d], table[:, d], table[:, d + 1], solver=solver, folds=folds)
    except ValueError as error:
        assert n < 3 and "at least 3" in str(error)
    else:
        prediction = stack.predict(table[:, :d] + 0.5, table[:, d + 1])
        assert torch.stack([prediction.mean, prediction.stddev, *prediction.interval(0.9)]).isfinite().all()
        assert "nan" not in str(stack)


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


FORMS = {
    "integers": lambda x: x.astype(np.int16),
    "float32": lambda x: x.astype(np.float32),
    "list": lambda x: x.tolist(),
    "big-endian": lambda x: x.astype(">f8"),
    "read-only": read_only,
    "reversed": lambda x: x[::-1].copy()[::-1],
    "column": lambda x: x[:, None],
    "objects": lambda x: x.astype(object),
    "bfloat16": lambda x: torch.tensor(x).bfloat16(),
    "list of tensors": lambda x: list(torch.tensor(x)),
    "nullable": lambda x: pd.Series(x).astype("Int64"),
    "polars": pl.Series,
    "nothing masked": np.ma.masked_invalid,
}


@every_entry
def test_every_form_of_array_reads_as_clean_float64(entry):
    clean = np.round(3 * COORDS[:, 0]), np.round(5 * Y), 1.0 * (X[:, 0] > 0)
    kept, expected = [x.copy() for x in clean], held_out(entry(*clean))
    for form in FORMS.values():
        same(held_out(entry(*map(form, clean))), expected, 0)
    same(held_out(entry(*clean[:2], clean[2] > 0)), expected, 0)
    close(clean, kept, 0)


def test_a_stack_does_not_alias_the_callers_data():
    coords, y = torch.tensor(COORDS), Y.copy()
    stack = ts.fit(coords, y, candidates=ONE)
    coords += 1
    y += 1
    same(stack.predict(TARGETS), ts.fit(COORDS, Y, candidates=ONE).predict(TARGETS), 0)


AWKWARD = {
    "one coordinate": ref.field(30, d=1)[:2],
    "four coordinates": ref.field(30, d=4)[:2],
    "repeated sites": (np.tile(COORDS[:15], (2, 1)), np.r_[Y[:15], Y[:7], Y[22:]]),
    "constant y": (COORDS, np.full(30, 7.0)),
    "zero y": (COORDS, np.zeros(30)),
    "a line": (COORDS[:, :1] * [1, 2], Y),
    "five sites": (COORDS[:5], Y[:5]),
}


@pytest.mark.parametrize("fit", [ts.fit, FITS["vecchia"], nuts], ids=["default", "vecchia", "nuts"])
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.filterwarnings("ignore:the data has exact copies")
def test_awkward_data_gives_sensible_predictions(name, fit):
    coords, y = AWKWARD[name]
    prediction = fit(coords, y).predict(coords + 0.01)
    assert prediction.stddev.isfinite().all() and torch.stack(prediction.interval(0.9)).isfinite().all()
    assert (prediction.mean - y.mean()).abs().max() <= np.ptp(y) + 1e-9


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
def test_pure_noise_predicts_the_trend_and_says_so(solver):
    rng = np.random.default_rng(0)
    stack = ts.fit(rng.random((150, 2)), 5 + rng.normal(size=150), solver=solver)
    assert (stack.predict(COORDS).mean - 5).square().mean().sqrt() < 0.3
    assert "no spatial structure was found" in str(stack)


@every_fit
def test_collinear_columns_warn_by_name_and_do_not_change_predictions(fit):
    def frame(x):
        return pd.DataFrame({"height": x[:, 0], "feet": 3 * x[:, 0], "other": x[:, 0] ** 2, "ones": 1})

    with pytest.warns(UserWarning, match=r"\(intercept, height, feet, ones\)") as caught:
        stack = fit(COORDS, Y, frame(X))
    assert caught[0].filename == __file__ and "collinear" in str(stack)
    plain = fit(COORDS, Y, frame(X)[["height", "other"]])
    same(stack.predict(TARGETS, frame(NEW_X)), plain.predict(TARGETS, frame(NEW_X)), 1e-3)


def column(values, **options):
    return pd.DataFrame({"lead": pd.Series(values, **options)})


BAD_DATA = [
    ({"y": changed(Y, [17, 20], np.nan)}, r"y has 2 missing.*rows 17, 20"),
    ({"coords": changed(COORDS, (4, 1), np.inf)}, r"coords has 1 missing or infinite value \(row 4\)"),
    ({"X": changed(X, 3, pd.NA)}, r"X has 1 missing.*row 3"),
    ({"y": pd.Series(changed(Y, 3, np.nan)).astype("Float64")}, "row 3"),
    ({"y": pl.Series(changed(Y, 3, None).tolist())}, "row 3"),
    ({"y": np.ma.masked_array(Y, np.arange(30) == 9)}, "row 9"),
    ({"X": column(changed(SOIL, 2, None))}, "'lead' has 1 missing.*row 2"),
    ({"y": Y[:29]}, "y has 29 rows, but coords has 30"),
    ({"X": X[:29]}, "X has 29 rows, but coords has 30"),
    ({"y": COORDS[:, :0]}, "y has 0 columns"),
    ({"coords": COORDS[:, :0]}, "0 columns"),
    ({"coords": COORDS[None]}, r"\[1, 30, 2\]"),
    ({"coords": [[1, 2], [3]]}, "not rectangular"),
    ({"y": Y + 1j}, "complex"),
    ({"y": torch.tensor(Y + 1j)}, "complex"),
    ({"X": SOIL}, "'sand'.*data frame"),
    ({"coords": COORDS[:2], "y": Y[:2], "X": None}, "at least 3"),
    ({"X": column([f"{i},5" for i in range(30)])}, "'lead'.*'0,5'"),
    ({"X": pl.DataFrame({"lead": ["0.2", "0.5", "<0.01"] * 10})}, "'lead'.*'<0.01'"),
    ({"X": column(changed(Y, 3, "n.d."))}, "'lead'.*'n.d.'"),
    ({"X": column(["n.d.", "absent", "0.5"] * 10)}, "'lead'.*'n.d.'"),
    ({"y": pd.Series(Y.round(2).astype(str))}, "numbers as text"),
    ({"X": column([f"site {i}" for i in range(30)])}, "30 distinct texts"),
    ({"X": column(pd.date_range("2020", periods=30))}, "dates"),
    ({"X": pl.DataFrame({"a": Y}).lazy()}, "collect"),
    ({"X": pd.DataFrame(COORDS, columns=["a", "a"])}, "repeated column names"),
    ({"X": pd.DataFrame(COORDS, columns=[1, "1"])}, "same as text"),
    ({"X": pl.DataFrame({"a": COORDS})}, "'a' holds several values"),
    ({"X": pl.DataFrame({"a": COORDS.tolist()})}, "'a' holds several values"),
    ({"X": column(list(COORDS))}, "'lead' holds several values"),
    ({"coords": pd.DataFrame(COORDS), "y": pd.Series(Y)[::-1]}, "indexes of coords and y disagree"),
    ({"y": pd.Series(Y), "relative_noise": pd.Series(np.ones(30))[::-1]}, "indexes"),
    ({"relative_noise": changed(np.ones(30), 6, -1.0)}, "relative_noise.*row 6"),
    ({"coords": np.tile(COORDS[:15], (2, 1)), "relative_noise": 1.0 * (np.arange(30) % 15 > 0)}, "rows 0, 15"),
    ({"coords": COORDS + [40, 120], "lonlat": True}, "swapped"),
    ({"coords": COORDS + [5e5, 0], "lonlat": True}, "degrees"),
    ({"coords": pd.DataFrame(COORDS, columns=["Latitude", "east"]), "lonlat": True}, "swapped"),
    ({"coords": Y, "lonlat": True}, "2 columns"),
    ({"prior": ts.Prior(beta_mean=[0, 0, 0])}, r"\[3\].*2 coefficients"),
    ({"prior": "flat"}, "Prior"),
    ({"intercept": "no"}, "True, False"),
    ({"device": "mps"}, 'device="cpu"'),
    ({"seed": 0.5}, "seed"),
]


@every_entry
@pytest.mark.parametrize(("change", "message"), BAD_DATA)
def test_bad_data_is_refused_with_its_cause(entry, change, message):
    options = {"coords": COORDS, "y": Y, "X": X} | change
    with pytest.raises((ValueError, TypeError), match=message):
        entry(options.pop("coords"), options.pop("y"), options.pop("X"), **options)


def fit_with(**options):
    return ts.fit(COORDS, Y, X, **{"candidates": ONE} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Matern(0, decay=1), "nu must be.*greater than 0"),
        (lambda: ts.Matern(1, decay=[1, 2]), "one number"),
        (lambda: ts.Matern(1, decay=1, lengthscale=1), "exactly one"),
        (lambda: ts.Matern(1, decay=1, anisotropy=[1, 2]), r"\[d, d\]"),
        (lambda: ts.grid(decay=1, nu=1, noise_ratio=-1), "noise_ratio.*0 or greater"),
        (lambda: ts.grid(decay=[], nu=1, noise_ratio=1), "decay.*empty"),
        (lambda: ts.ConjugateGP("rbf", 1), "GPyTorch kernel"),
        (lambda: ts.ConjugateGP(gk.RBFKernel(batch_shape=torch.Size([2])), 1), "batch shape"),
        (lambda: ts.Prior(beta_cov=[[1, 2], [2, 1]]), "positive-definite"),
        (lambda: ts.Prior(shape=0), "shape"),
        (lambda: ts.Prior(beta_mean=np.nan), "finite"),
        (lambda: ts.Vecchia(neighbors=0), "1 or greater"),
        (lambda: fit_with(candidates=[]), "empty"),
        (lambda: fit_with(candidates=ONE[0]), "sequence"),
        (lambda: fit_with(candidates=[ts.ConjugateGP(gk.RBFKernel(ard_num_dims=3), 1)]), "2 columns"),
        (lambda: fit_with(candidates=[ts.ConjugateGP(gk.RBFKernelGrad(), 1)]), "one number for each pair"),
        (lambda: fit_with(folds=31), "between 2 and the number of sites, 30"),
        (lambda: fit_with(folds="LOO"), '"loo"'),
        (lambda: fit_with(folds=2.5), '"loo"'),
        (lambda: fit_with(folds=[0, 1]), "2 labels.*30 rows"),
        (lambda: fit_with(folds=np.zeros(30)), "at least 2"),
        (lambda: fit_with(folds=changed(np.arange(30) % 3, 4, np.nan)), "missing.*row 4"),
        (lambda: fit_with(method="density"), "'densities', 'means'"),
        (lambda: fit_with(local_sill="yes"), "None, True, False"),
        (lambda: fit_with(solver="exact"), r"Exact\(\)"),
        (lambda: fit_with(dtype=torch.float16), "float32"),
        (lambda: fit_with(group="world"), "process group"),
        (lambda: ts.fit(COORDS + 5e6, Y, dtype=torch.float32), "coords; centre it"),
        (lambda: ts.fit(COORDS[[0, 1, 2, 1]], Y[:4], candidates=ts.grid(decay=1, nu=1, noise_ratio=0)), "rows 1, 3"),
        (lambda: fit_with().predict(TARGETS), "0 columns, but the fit used 1"),
        (lambda: fit_with().predict(TARGETS, TARGETS), "2 columns, but the fit used 1"),
        (lambda: fit_with().predict(NEW_X, NEW_X), "1 columns, but the fit used 2"),
        (lambda: ts.fit(COORDS, Y, candidates=ONE).predict(TARGETS, NEW_X), "1 columns, but the fit used 0"),
        (lambda: fit_with().predict(TARGETS, NEW_X, target="z"), "'outcome', 'response', 'signal', 'latent'"),
        (lambda: fit_with().predict(TARGETS, target="latent", relative_noise=2), "no noise"),
        (lambda: fit_with().sample(5, X=X), "coords"),
        (lambda: fit_with().sample(0), "num_draws"),
    ],
)
def test_bad_options_are_refused_with_what_is_allowed(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@every_fit
@pytest.mark.parametrize("library", [pd, pl])
def test_frames_are_coded_and_matched_by_name_before_and_after_saving(fit, library, tmp_path):
    frame = library.DataFrame({"east": COORDS[:, 0], "north": COORDS[:, 1], "zinc": Y, "height": X[:, 0], "soil": SOIL})
    design = np.c_[X, SOIL == "loam", SOIL == "sand"]
    named, expected = fit(frame[["east", "north"]], frame["zinc"], frame[["height", "soil"]]), fit(COORDS, Y, design)
    named.save(tmp_path / "stack")
    for stack in (named, ts.load(tmp_path / "stack")):
        assert stack.coefficient_names == ["intercept", "height", "soil[loam]", "soil[sand]"]
        assert "zinc at 30 sites" in str(stack) and "soil[sand]" in str(stack)
        part = frame[:1]  # one level only, and with columns to spare
        same(stack.predict(part[["north", "east"]], part), expected.predict(COORDS[:1], design[:1]), 1e-12)
        assert stack.predict(frame[:0], frame[:0]).mean.shape == (0,)
        with pytest.raises(ValueError, match="'soil'.*'peat'"):
            stack.predict(COORDS[:1], library.DataFrame({"height": [0], "soil": ["peat"]}))
        with pytest.raises(ValueError, match=r"lacks the columns \['height'\]"):
            stack.predict(COORDS, frame[["soil"]])


@pytest.mark.parametrize(
    ("series", "names"),
    [
        (pd.Series(pd.Categorical([3, 1, 2] * 10, [3, 2, 1, 0]), name="c"), ["c[2]", "c[1]"]),
        (pd.Series(["3", "1", "2"] * 10, name="c"), ["c[2]", "c[3]"]),
        (pl.Series("c", ["3", "1", "2"] * 10, pl.Enum(["2", "1", "3"])), ["c[1]", "c[3]"]),
        (pl.Series("c", ["3", "1", "2"] * 10, pl.Categorical), ["c[2]", "c[3]"]),
    ],
)
def test_class_codes_keep_their_order_and_match_in_any_spelling(series, names):
    stack = ts.fit(COORDS, Y, series, candidates=ONE)
    assert stack.coefficient_names[1:] == names
    same(stack.predict(COORDS[:3], [3.0, 1.0, 2.0]), stack.predict(COORDS[:3], series[:3]), 0)


def test_text_labels_make_folds():
    same(fit_with(folds=pd.Series(SOIL)).held_out, fit_with(folds=np.arange(30) % 3).held_out)


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
def test_lonlat_uses_chords_in_kilometres_across_the_date_line_and_the_pole(solver, tmp_path):
    lon, lat = 170 + 20 * COORDS[:, 0], np.r_[90, 80 + 10 * COORDS[1:, 1]]
    a, b = np.radians(lon), np.radians(lat)
    space = 6371.0088 * np.c_[np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)]
    options = {"candidates": ts.grid(decay=0.005, nu=1, noise_ratio=0.1), "solver": solver}
    ts.fit(np.c_[lon, lat], Y, lonlat=True, **options).save(tmp_path / "stack")
    west = np.c_[np.r_[-33, (lon[1:] + 180) % 360 - 180], lat]
    same(ts.load(tmp_path / "stack").predict(west), ts.fit(space, Y, **options).predict(space))


@every_fit
def test_relative_noise_is_used_and_saved_and_predict_takes_its_own(fit, tmp_path):
    noise, wild = changed(np.ones(30), 0, 1e14), changed(Y, 0, 50.0)
    fit(COORDS, wild, X, relative_noise=noise, prior=ref.PRIOR).save(tmp_path / "stack")
    stack = ts.load(tmp_path / "stack")
    assert abs(stack.predict(COORDS[:1], X[:1]).mean - Y[0]) < 2
    plain, loud = (stack.predict(TARGETS, NEW_X, relative_noise=v) for v in (None, 3))
    close(loud.variance - plain.variance, 2 * stack.nugget.mean.expand(5))


@pytest.mark.parametrize("number", [np.array(2.0), np.float32(2), np.int64(2), torch.tensor(2)])
def test_relative_noise_is_a_number_in_any_form(number):
    same(*(fit_with(relative_noise=v).predict(TARGETS, NEW_X, relative_noise=v) for v in (number, 2.0)), 0)


def test_a_polars_array_series_is_a_matrix():
    same(ts.fit(pl.Series(COORDS), Y, candidates=ONE).held_out, ts.fit(COORDS, Y, candidates=ONE).held_out, 0)
