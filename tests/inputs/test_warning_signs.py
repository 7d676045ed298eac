"""Doubtful data warns at the call and in the summary, and clean data does not. Any unexpected warning fails a test."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
import reference as ref
from matplotlib.cbook import get_sample_data
from reference import same

import torchstack as ts
from torchstack.inputs import Request, Working, data_findings, read_data

COORDS, Y, X = ref.field(60)
ONE = ts.grid(decay=4, nu=1.5, noise_ratio=0.1)
DEGREES = pd.DataFrame(COORDS + [5, 50], columns=["lon", "lat"])


def changed(values, rows, value):
    values = np.array(values)
    values[rows] = value
    return values


def uses(*odd):
    return pd.DataFrame({"use": [*odd, *["pasture", "wood"] * 30][:60]})


DOUBTFUL = [
    ({"y": changed(Y, 7, 60)}, r"1 wild value, such as 60 \(row 7\)"),
    ({"y": changed(Y, slice(5, 25), -500)}, r"20 wild values, such as -500 \(rows 5, 6, 7"),
    ({"y": changed(Y, [1, 2], [-800, 500])}, r"2 wild values.*rows 1, 2"),
    ({"y": changed(Y + 1000 * X[:, 0], 7, Y[7] + 1000 * X[7, 0] + 100)}, r"wild value.*row 7"),
    ({"coords": COORDS[np.arange(60) % 30], "y": Y[np.arange(60) % 30], "X": None}, r"copies.*rows 30, 31.*30 in all"),
    ({"coords": changed(COORDS, 9, COORDS[2]), "y": changed(Y, 9, Y[2]), "X": None}, r"copies.*row 9"),
    ({"coords": changed(COORDS + 500, 3, 0)}, r"far from all the others \(row 3\)"),
    ({"coords": changed(COORDS + [200, 500], [3, 8], [500, 200])}, r"far from all the others \(rows 3, 8\)"),
    ({"X": uses("Pasture")}, "'Pasture' and 'pasture'"),
    ({"X": uses(" pasture ")}, "' pasture ' and 'pasture'"),
    ({"X": uses("WOOD").astype("category")}, "'WOOD' and 'wood'"),
]


@pytest.mark.parametrize(("change", "message"), DOUBTFUL)
def test_a_doubt_is_raised_by_the_call_and_repeated_in_the_summary(change, message):
    data = {"coords": COORDS, "y": Y, "X": X} | change
    with pytest.warns(UserWarning, match=message) as caught:
        stack = ts.fit(**data, candidates=ONE)
    assert caught[0].filename == __file__
    assert " ".join(str(caught[0].message).split()) in " ".join(str(stack).split())


def clean_sets(rng):
    n = int(rng.choice([12, 30, 150, 1000]))
    coords, stations, group = rng.random((n, 2)), rng.random((n // 6 + 2, 2))[np.arange(n) // 6], np.arange(n) < 3
    height = get_sample_data("topobathy.npz")["topo"].ravel()
    for y in (
        rng.normal(size=n),
        rng.exponential(size=n),
        rng.lognormal(size=n),
        rng.poisson(2, n),
        rng.choice(height, n),
    ):
        yield Request(coords=coords, y=y)
    yield Request(coords=coords, y=group)
    yield Request(coords=coords, y=rng.normal(size=n) + 1000 * group, X=group)
    yield Request(coords=coords, y=rng.normal(size=n) * (1 + 999 * group), relative_noise=1 + 1e6 * group)
    for y in (rng.normal(size=n).round(1), rng.poisson(3, n), rng.normal(size=n).clip(0), rng.random(n) < 0.3):
        yield Request(coords=stations, y=y)


def test_clean_data_of_many_kinds_almost_never_warns():
    rng = np.random.default_rng(0)
    found = [data_findings(Working.directly(read_data(given))) for _ in range(50) for given in clean_sets(rng)]
    assert sum(map(bool, found)) <= 0.005 * len(found), list(filter(None, found))


def test_metres_named_like_degrees_do_not_warn():
    assert "lonlat" not in str(ts.fit(DEGREES * 1e4, Y, candidates=ONE))


def test_equal_unicode_forms_are_one_level():
    import polars as pl

    composed, apart = (unicodedata.normalize(form, "forêt") for form in ("NFC", "NFD"))
    mixed, plain = (pd.DataFrame({"use": [composed, other, "pré"] * 20}) for other in (apart, composed))
    for frame in (mixed, mixed.astype("category"), pl.DataFrame({"use": mixed.use.tolist()})):
        stack = ts.fit(COORDS, Y, frame, candidates=ONE)
        assert stack.coefficient_names == ["intercept", "use[pré]"]
        same(stack.predict(COORDS, mixed), ts.fit(COORDS, Y, plain, candidates=ONE).predict(COORDS, plain))


@pytest.mark.parametrize("targets", [COORDS * 1000, COORDS + [5e5, 5e6], np.indices((30, 30)).reshape(2, -1).T * 30])
def test_targets_far_outside_the_data_warn(targets):
    stack = ts.fit(COORDS, Y, candidates=ONE)
    for call in (stack.predict, lambda coords: stack.sample(1, coords)):
        with pytest.warns(UserWarning, match="far outside the data"):
            call(targets)
    for near in (COORDS + 1, np.r_[targets[:20], COORDS]):
        assert stack.predict(near).mean.isfinite().all()


def test_latitude_first_is_read_by_its_names_in_predict_and_the_regressor():
    swapped, stack = DEGREES[["lat", "lon"]], ts.fit(DEGREES.to_numpy(), Y, candidates=ONE, lonlat=True)
    same(stack.predict(swapped), stack.predict(DEGREES))
    ref.close(ts.sklearn.StackRegressor(candidates=ONE).fit(swapped, Y).predict(swapped), stack.predict(DEGREES).mean)
    by_name = ts.sklearn.StackRegressor(coords=["lon", "lat"], lonlat=True).fit(swapped, pd.Series(Y))
    ref.close(by_name.predict(swapped), ts.fit(DEGREES, Y, lonlat=True).predict(swapped).mean)


def count_warnings(family, coords, counts, size):
    sizes = {"trials" if family == "binomial" else "exposure": size}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ts.fit(coords, counts, family=family, candidates=ts.grid(decay=4, nu=1.5, noise_ratio=0.1, sill=1), **sizes)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("family", ["binomial", "poisson", "hurdle"])
def test_pasted_counts_and_amounts_are_copies_too(family):
    rng, rows = np.random.default_rng(0), np.r_[:60, :20]
    size = rng.integers(50, 200, 60)
    y = rng.binomial(size, 0.3) if family != "hurdle" else rng.gamma(2, size=60) * (np.arange(60) % 3 > 0)
    assert "exact copies" in count_warnings(family, COORDS[rows], y[rows], size[rows])


@pytest.mark.parametrize(("visits", "size", "chance"), [(2, 100, 0.3), (10, 1, 0.5), (6, 30, 0.5), (30, 20, 0.9)])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_counts_that_agree_by_chance_are_no_copies(family, visits, size, chance):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        counts = rng.binomial(size, chance, 120) if family == "binomial" else rng.poisson(size * chance, 120)
        assert "copies" not in count_warnings(family, COORDS[np.arange(120) // visits], counts, size)
