"""Classes and grades, against quadrature and against the truth that made their data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close
from scipy import integrate, optimize, stats

import torchstack as ts
from torchstack.families.categorical import Categorical, _tilt
from torchstack.inputs import Classes

RNG = np.random.default_rng(0)
COORDS, NEW, X = RNG.random((90, 2)), RNG.random((6, 2)), RNG.normal(size=(90, 1))
SCORES = np.c_[2 * np.sin(5 * COORDS[:, 0]), 2 * np.cos(4 * COORDS[:, 1]), X] + 0.4 * RNG.normal(size=(90, 3))
SOIL = np.array(["peat", "clay", "loam"])[SCORES.argmax(1)]
GRADE = 10 * np.digitize(SCORES[:, 0] + X[:, 0], [-1, 0.5, 2]) + 10
OUTCOMES = {"categorical": SOIL, "ordinal": GRADE}
FIXED = ts.grid(decay=[3, 9], nu=0.5, noise_ratio=0.2, sill=1)
both = pytest.mark.parametrize("family", OUTCOMES)


def winning(loc, scale, k):
    def integrand(u):
        return stats.norm.pdf(u, loc[k], scale[k]) * np.delete(stats.norm.cdf(u, loc, scale), k).prod()

    return integrate.quad(integrand, -40, 40, points=np.sort(loc), epsabs=0, limit=200)[0]


CAVITIES = [([0, 0.5, -2.0], [1, 1, 1.0]), ([1, -3, 0.2, -1], [0.3, 2.5, 0.5, 0.4]), ([0, -5.0], [1, 0.5])]


@pytest.mark.parametrize(("loc", "scale"), CAVITIES)
def test_chances_and_their_slopes_are_those_of_quadrature(loc, scale):
    loc, scale, count = np.array(loc), np.array(scale), len(loc)
    family, tensors = Categorical(Classes(tuple(range(count)), False)), torch.tensor(np.array([[loc], [scale]]))
    close(family.chances(*tensors)[0].log(), np.log([winning(loc, scale, k) for k in range(count)]), 0.005)
    close(
        family.mean_outcome(tensors[0], tensors[0].new_ones(1, 1))[0],
        [winning(loc, 1 + 0 * scale, k) for k in range(count)],
        1e-3,
    )
    for k in range(count):
        slopes = optimize.approx_fprime(loc, lambda x, k=k: np.log(winning(x, scale, k)), 1e-5)
        close(_tilt(*tensors, torch.arange(count)[None] == k)[0][0], loc + scale**2 * slopes, 2e-3)


def prior_of(coords, target):
    points = np.r_[coords, target][:, None]
    return ref.matern(points, points, 3, 1.5) + 0.3 * np.eye(len(points))


MODEL = ts.ConjugateGP(ts.Matern(1.5, decay=3), 0.3, sill=1)


def orthant(covariance, low, high):
    return stats.multivariate_normal(cov=covariance, seed=0, abseps=1e-9, releps=1e-4).cdf(high, lower_limit=low)


@pytest.mark.parametrize("labels", [[0, 0, 1, 1], [0, 1, 1, 2]])
def test_a_tiny_problem_of_classes_has_the_chances_of_its_orthants(labels):
    coords, count = np.array([0, 0.3, 0.5, 0.9]), max(labels) + 1
    found = MODEL.condition(coords, labels, family="categorical", intercept=False).predict([0.4]).probs[0]

    def chance(row):
        unit = np.eye(5 * count).reshape(5, count, -1)
        leads = np.array([unit[i, k] - unit[i, j] for i, k in enumerate(row) for j in range(count) if j != k])
        covariance = leads @ np.kron(prior_of(coords, 0.4), np.eye(count)) @ leads.T
        return orthant(covariance, np.full(len(leads), -np.inf), np.zeros(len(leads)))

    exact = np.array([chance([*labels, k]) for k in range(count)])
    close(found, exact / exact.sum(), 0.015)


def test_a_tiny_problem_of_grades_has_the_chances_of_its_boxes_at_the_likeliest_cut_points():
    coords, grades = np.array([0, 0.2, 0.5, 0.6, 0.9]), np.array([0, 1, 2, 2, 1])
    stack = MODEL.condition(coords, grades, family="ordinal", intercept=False)

    def chance(row, width):
        edges = np.array([-np.inf, -width / 2, width / 2, np.inf])
        return orthant(prior_of(coords, 0.4)[: len(row), : len(row)], edges[row], edges[row + 1])

    (width,), widths = stack.model.family.widths, np.arange(0.6, 2.2, 0.05)
    assert abs(width - widths[np.argmax([chance(grades, x) * x**0.5 for x in widths])]) < 0.15
    exact = np.array([chance(np.r_[grades, k], width) for k in range(3)])
    close(stack.predict([0.4]).probs[0], exact / exact.sum(), 0.005)


def test_two_classes_are_two_grades():
    y, options = SOIL == "peat", {"intercept": False, "candidates": [MODEL]}
    first, second = (ts.fit(COORDS, y, family=family, **options).predict(NEW).probs for family in OUTCOMES)
    close(first, second, 0.01)


@both
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": ts.Vecchia(neighbors=8), "folds": 4, "terms": [ts.Smooth(0)], "time": np.arange(90) % 3},
        {"varying": [0]},
    ],
    ids=["plain", "terms", "varying"],
)
def test_draws_and_totals_agree_with_the_chances_and_a_fit_survives_files(family, options, tmp_path):
    stack = ts.fit(COORDS, OUTCOMES[family], X, family=family, **options)
    new, count = {"coords": NEW, "X": X[:6]} | ({"time": 1} if "time" in options else {}), len(stack.classes)
    found = stack.predict(**new)
    assert stack.classes == found.classes == np.unique(OUTCOMES[family]).tolist()
    close(found.probs.sum(1), 1, 1e-12)
    close(found.entropy(), stats.entropy(found.probs, axis=1))
    for draws in (stack.sample(4000, **new, seed=0).outcome, found.sample((4000,))):
        close(found.indicators(draws).mean(0), found.probs, 0.035)
    totals = stack.totals(**new, weights=2, by=list("aaabbb"), num_draws=2000)
    close(totals.mean, 2 * found.probs.view(2, 3, -1).sum(1))
    close(totals.draws.mean(0), totals.mean, 0.1)
    close(totals.draws.sum(2), 6, 1e-9)
    assert totals.table().index[0] == ("a", str(stack.classes[0]))
    assert stack.predict(NEW[:0], X[:0], time=new.get("time")).probs.shape == (0, count)
    signals = (count,) * (family == "categorical")
    assert stack.coefficients.mean.shape == (2, *signals) and stack.effect(0)[1].mean.shape == (101, *signals)

    stack.save(tmp_path / "stack")
    for clone in (ts.load(tmp_path / "stack"), pickle.loads(pickle.dumps(stack))):
        close(clone.predict(**new).probs, found.probs, 1e-12)
        assert str(clone) == str(stack) and clone.classes == stack.classes
    close(stack.to(torch.float32).predict(**new).probs, found.probs, 0.01)


@both
def test_it_is_validated_scored_and_summarised(family):
    y = OUTCOMES[family]
    stack = ts.fit(COORDS, pd.Series(y, name="kind"), X, family=family)
    refitted, tables = stack.validate(3), stack.tables()
    truth = 1.0 * (y[:, None] == np.array(stack.classes))
    chances, scores = refitted.probs.numpy(), ts.metrics.scores(refitted, y)
    close(scores["mean_log_density"], np.log((chances * truth).sum(1)).mean())
    close(scores["brier"], np.square(chances - truth).sum(1).mean())
    close(scores["accuracy"], (refitted.likeliest == y).mean())
    assert scores["mean_log_density"] > -stats.entropy(truth.mean(0)) + 0.4 and scores["calibration_error"] < 0.08
    assert (
        ts.metrics.confusion(refitted, y).to_numpy().tolist() == pd.crosstab(y, refitted.likeliest).to_numpy().tolist()
    )
    assert tables["confusion"].to_numpy().sum() == 90 and list(tables["validation"].index) == ["kind"]
    assert ts.metrics.compare({"a": stack.held_out, "b": refitted}, y).brier["b"] == pytest.approx(scores["brier"])
    assert "kind at 90 sites" in str(stack) and "Brier score" in str(stack) and "Warning" not in str(stack)
    assert str(stack.classes[0]) in refitted._repr_html_()
    for call in (ts.metrics.rmse, ts.metrics.coverage, ts.plot.intervals):
        with pytest.raises(TypeError, match="predicts classes"):
            call(refitted, y)


def test_neither_the_order_nor_the_spelling_of_the_classes_matters():
    first = ts.fit(COORDS, SOIL, X, family="categorical").predict(NEW, X[:6])
    rows, codes = RNG.permutation(90), pd.Series(SOIL).map({"clay": 999, "loam": -5, "peat": 30}).to_numpy()
    second = ts.fit(COORDS[rows], codes[rows], X[rows], family="categorical").predict(NEW, X[:6])
    close(second.probs, first.probs[:, [1, 2, 0]], 1e-4)
    assert second.mode.tolist() == second.likeliest.tolist()
    close(second.log_prob(999), first.log_prob("clay"), 1e-3)


def test_grades_take_their_order_from_a_category_and_may_be_read_backwards():
    names = ["poor", "fair", "good", "fine"]
    text = np.array(names)[GRADE // 10 - 1]
    up, down = (
        ts.fit(COORDS, pd.Categorical(text, x, True), family="ordinal").predict(NEW) for x in (names, names[::-1])
    )
    close(up.probs, ts.fit(COORDS, GRADE, family="ordinal").predict(NEW).probs, 1e-9)
    close(up.probs, down.probs.flip(1), 1e-4)
    close(up.cdf("fair"), up.probs[:, :2].sum(1))
    assert up.median.tolist() == (up.probs.cumsum(1) >= 0.5).int().argmax(1).tolist()


@pytest.mark.parametrize(("family", "rare"), [("categorical", "rock"), ("ordinal", 0), ("ordinal", 25)])
@pytest.mark.parametrize("rows", [[4], [4, 50]])
def test_a_class_with_one_or_two_rows_keeps_its_share_even_in_a_fold_that_lacks_it(family, rare, rows):
    y = np.where(np.isin(np.arange(90), rows), rare, OUTCOMES[family])
    stack = ts.fit(COORDS, y, family=family)
    for found in (stack.predict(COORDS + 0.01), stack.validate(3)):
        assert 0.3 * len(rows) < found.log_prob(rare).exp().sum() < 2 * len(rows) + 1
        assert found.log_prob(y).isfinite().all()


@pytest.mark.parametrize("grades", [[0, 10, 20, 30, 40], [10, 20, 30, 40, 50, 60], [10, 20, 25, 30, 40]])
def test_a_grade_with_no_rows_gets_a_small_area_in_its_mean_and_its_draws_alike(grades):
    stack = ts.fit(COORDS, pd.Categorical(GRADE, grades, ordered=True), X, family="ordinal")
    totals, empty = stack.totals(COORDS + 0.01, X, num_draws=4000), ~np.isin(grades, GRADE)
    assert totals.mean[0, empty].min() > 0.05 and totals.interval()[1][0, empty].max() < 8
    close((totals.draws.mean(0) / totals.mean).log(), 0, 0.3)


def test_simulated_maps_of_pure_patches_are_whole():
    cells = np.indices((30, 30)).reshape(2, -1).T / 29
    patch = lambda at: (at[:, 0] > 0.5) + 2 * (at[:, 1] > 0.3 + 0.4 * at[:, 0])  # noqa: E731
    stack = ts.fit(COORDS, patch(COORDS), family="categorical")
    joint, apart = stack.sample(20, cells, seed=0).outcome, stack.predict(cells).sample((20,))

    def lone(draws):
        """The share of the cells that differ from all four neighbours."""
        maps = draws.view(-1, 30, 30)
        return torch.stack([maps != maps.roll(k, d) for k in (-1, 1) for d in (1, 2)]).all(0).double().mean()

    assert lone(joint) < 0.01 < lone(apart)


@both
def test_a_users_kernel_gets_gradients(family):
    models = ts.grid(decay=3, nu=0.5, noise_ratio=0.2, sill=1)
    models.requires_grad_(True)
    found = ts.fit(COORDS, OUTCOMES[family], family=family, candidates=models).predict(NEW)
    found.log_prob(OUTCOMES[family][:6]).sum().backward()
    assert models[0].kernel.raw_decay.grad.abs() > 0 and models[0].raw_noise_ratio.grad.abs() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": SOIL, "family": "ordinal"}, "no order; pass numbers, or pd.Categorical"),
        ({"y": pd.Series(SOIL, dtype="category"), "family": "ordinal"}, "no order"),
        ({"y": np.full(90, "clay")}, "one class"),
        ({"y": X[:, 0]}, "90 classes, but may have 64"),
        ({"y": np.where(np.arange(90) == 7, None, SOIL)}, r"1 missing value \(row 7"),
        ({"y": np.where(np.arange(90) == 7, " ", SOIL)}, r"1 blank value \(row 7"),
        ({"y": np.c_[SOIL, SOIL]}, "pass one column"),
        ({"y": SOIL[:80]}, "80 rows"),
        ({"y": SOIL, "method": "means"}, "no mean"),
        ({"y": SOIL, "depth": X[:, 0]}, "does not take depth="),
        ({"y": SOIL, "censored": X[:, 0] > 1}, "censored= takes"),
        ({"y": np.r_[-9999, GRADE[1:]], "family": "ordinal"}, "no-data code"),
        ({"y": pd.Series(SOIL, dtype="category"), "family": "gaussian"}, "family='categorical'"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message, forbid_work):
    forbid_work()
    with pytest.raises(ValueError, match=message):
        ts.fit(COORDS, **{"family": "categorical"} | options)


def test_what_classes_cannot_do_is_refused_by_name():
    stack = ts.fit(COORDS, SOIL, family="categorical", candidates=FIXED)
    calls = {
        "'sand', which is not among": lambda: stack.held_out.log_prob("sand"),
        "no order or size": stack.held_out.interval,
        "update does not": lambda: stack.update(NEW, SOIL[:6]),
        "freeze does not": stack.freeze,
        "posterior does not": lambda: stack.posterior(NEW, target="signal"),
        "semivariogram does not": lambda: ts.plot.semivariogram(stack, outcome=0),
        "no thresholds": lambda: ts.geo.predict_grid(stack, (0, 0, 1, 1), 0.5, thresholds=[1]),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
