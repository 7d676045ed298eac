"""Outcomes that are measured at different sites."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import linalg, special, stats

import torchstack as ts
from torchstack.distributions import levels
from torchstack.terms.kernel import terms_in

RNG = np.random.default_rng(0)
COORDS, X = RNG.random((260, 2)), RNG.normal(size=(260, 1))
FIELD, OWN = (
    np.linalg.cholesky(ref.matern(COORDS, COORDS, d, 1.5) + 1e-9 * np.eye(260)) @ RNG.normal(size=260) for d in (9, 30)
)
NOISE = RNG.multivariate_normal([0, 0], [[0.04, -0.03], [-0.03, 0.04]], 260)
TRUTH = np.c_[2 + FIELD + 0.5 * X[:, 0], 0.3 * OWN - FIELD] + NOISE
MEASURED = np.c_[np.arange(200) < 40, np.arange(200) >= 10]
GAPPY = np.where(MEASURED, TRUTH[:200], np.nan)
SEEN, NEW = slice(200), slice(200, None)


@pytest.fixture(scope="module")
def stack():
    return ts.fit(
        COORDS[SEEN],
        pd.DataFrame(GAPPY, columns=["dear", "cheap"]),
        X[SEEN],
        gaps=True,
        trend="linear",
        local_sill=False,
    )


def textbook(stack, g, targets, new_X):
    """Universal co-kriging from candidate g's matrices B: the mean and the variance over σ², site by site."""
    model, unit = stack.candidates[g], ref.stored(stack, "long_form/unit").numpy()
    points, m = torch.tensor(np.r_[COORDS[SEEN], targets]), len(targets)
    rows = np.r_[MEASURED.ravel(), np.zeros(2 * m, bool)]
    same_site = (points[:, None] == points).all(-1).double().numpy()
    C = model.noise_ratio.item() * np.eye(2 * len(points))
    for term in terms_in(model.kernel):
        a, b, c = term.kernels[-1].raw_values.tolist()
        R = same_site if term.name == "shared noise" else term.kernels[0](points).to_dense().numpy()
        C = C + np.kron(R, linalg.expm([[a, b], [b, c]])) * (1 if term.variance is None else term.variance.item())
    C = C * np.outer(*[np.tile(unit, len(points))] * 2)
    design = np.kron(ref.with_ones(np.r_[X[SEEN], new_X]), np.eye(2))
    system = np.block([[C[np.ix_(rows, rows)], design[rows]], [design[rows].T, np.zeros((4, 4))]])
    right = np.r_[C[rows, -2 * m :], design[-2 * m :].T]
    weights = np.linalg.solve(system, right)
    return (GAPPY[MEASURED] @ weights[:-4]).reshape(m, 2), (C.diagonal()[-2 * m :] - (weights * right).sum(0)).reshape(
        m, 2
    )


def shared_noise(model):
    (term,) = (term for term in terms_in(model.kernel) if term.name == "shared noise")
    a, b, c = term.kernels[-1].raw_values.tolist()
    return linalg.expm([[a, b], [b, c]]) * term.variance.item()


def oracle():
    """The dear outcome's mean given the data, under the model that made them."""
    C = np.kron(ref.matern(COORDS, COORDS, 9, 1.5), [[1, -1], [-1, 1]])
    C += np.kron(ref.matern(COORDS, COORDS, 30, 1.5), [[0, 0], [0, 0.09]])
    C += np.kron(np.eye(260), [[0.04, -0.03], [-0.03, 0.04]])
    trend, rows = np.c_[2 + 0.5 * X, np.zeros(260)], np.flatnonzero(MEASURED)
    return trend[:, 0] + C[::2, rows] @ np.linalg.solve(C[np.ix_(rows, rows)], (TRUTH - trend).ravel()[rows])


def test_a_candidate_is_textbook_universal_cokriging(stack):
    g = int(stack.weights.nonzero()[0])
    alone = ts.fit(COORDS[SEEN], GAPPY, X[SEEN], gaps=True, candidates=[stack.candidates[g]], local_sill=False)
    ratios = []
    for rows, outcomes in ((slice(200, 205), [0, 1]), (slice(50, 55), [0]), (slice(3), [1])):  # or those not measured
        mean, variance = textbook(stack, g, COORDS[rows], X[rows])
        found = alone.predict(COORDS[rows], X[rows])
        close(found.loc[:, outcomes, 0], mean[:, outcomes], 1e-3)
        ratios += (ref.array(found.scale[:, outcomes, 0].square()) / variance[:, outcomes]).ravel().tolist()
    noise = stack.candidates[g].noise_ratio.item() + shared_noise(stack.candidates[g])[0, 0]
    sill = (
        alone.model.nugget().rate[0, 0]
        / alone.model.nugget().shape[0]
        / noise
        / ref.stored(stack, "long_form/unit")[0] ** 2
    )
    close(np.array(ratios) / sill.item(), 1, 1e-3)


@pytest.mark.parametrize("solver", [None, ts.Vecchia()], ids=repr)
def test_the_cheap_outcome_sharpens_the_dear_one_in_any_units(solver):
    stack = ts.fit(COORDS[SEEN], GAPPY * [1e-6, 1e4] + [0, 1e7], X[SEEN], gaps=True, solver=solver)
    alone = ts.fit(COORDS[:40], TRUTH[:40, 0], X[:40])
    for rows in (slice(40, 200), NEW):
        found, truth = stack.predict(COORDS[rows], X[rows])[:, 0], TRUTH[rows, 0]
        error, best = 1e6 * ts.metrics.rmse(found, 1e-6 * truth), ts.metrics.rmse(oracle()[rows], truth)
        assert error < 1.2 * best and error < ts.metrics.rmse(alone.predict(COORDS[rows], X[rows]), truth)
        assert ts.metrics.coverage(found, 1e-6 * truth) > 0.85


def test_unrelated_outcomes_keep_their_own_noise_and_range_and_do_no_harm():
    y = np.c_[FIELD + 0.05 * NOISE[:, 0], OWN + 4 * np.random.default_rng(1).normal(size=260) / 8]
    stack = ts.fit(COORDS[SEEN], np.where(np.arange(200)[:, None] % [3, 4] > 0, y[SEEN], np.nan), gaps=True)
    assert stack.model.nugget().mean[1] > 10 * stack.model.nugget().mean[0] and abs(stack.correlation[0, 1]) < 0.35
    for j, step in enumerate((3, 4)):
        rows = np.flatnonzero(np.arange(200) % step)
        alone = ts.metrics.rmse(ts.fit(COORDS[rows], y[rows, j]).predict(COORDS[NEW]), y[NEW, j])
        assert ts.metrics.rmse(stack.predict(COORDS[NEW])[:, j], y[NEW, j]) < 1.1 * alone


def test_parameters_and_tables_are_in_each_outcomes_units(stack):
    lower, upper = stack.coefficients.interval(0.999)
    assert ((lower.numpy() < [[2, 0], [0.5, 0]]) & (upper.numpy() > [[2, 0], [0.5, 0]])).all()
    assert stack.coefficients.stddev[1, 0] < ts.fit(COORDS[:40], TRUTH[:40, 0], X[:40]).coefficients.stddev[1]
    assert stack.correlation[0, 1] < -0.8
    terms = stack.tables()["terms"].variance
    close([terms["nugget of dear"], terms["nugget of cheap"]], stack.model.nugget().mean)
    close(terms["field of dear"] + terms["second field of dear"], stack.model.sill().mean[0])
    errors = (stack.held_out.mean.numpy() - TRUTH[SEEN])[MEASURED[:, 0], 0]
    close(stack.tables()["validation"].RMSE["dear"], np.sqrt(np.mean(errors**2)), 0.05)
    close(stack.held_out.mean[40:, 0], stack.predict(COORDS[40:200], X[40:200]).mean[:, 0])
    assert "Co-kriging, with dear at 40, cheap at 190" in str(stack) and "Leave-one-site-out" in str(stack)
    assert np.isnan(stack.to_arviz(5).observed_data.y.values).sum() == (~MEASURED).sum()


def test_draws_and_totals_agree_with_the_predictions(stack):
    rows = [0, 50, 201, 202]
    draws = stack.sample(3000, COORDS[rows], X[rows], seed=0)
    for target in ("outcome", "signal", "latent"):
        prediction = stack.predict(COORDS[rows], X[rows], target=target).expand((3000, 4, 2))
        for column in levels(prediction, getattr(draws, target)).flatten(1).mT:
            assert stats.kstest(column, "uniform").pvalue > 1e-4
    close(draws.signal, draws.latent + torch.tensor(ref.with_ones(X[rows])) @ draws.coefficients)
    close(draws.nugget.mean(0), stack.model.nugget().mean, 0.01)
    assert np.corrcoef((draws.outcome - draws.signal)[:, 2].mT)[0, 1] < -0.2
    cells = RNG.random((2500, 2))
    totals = stack.totals(cells, np.zeros((2500, 1)), num_draws=400)
    assert ((totals.draws.mean(0) - totals.mean).abs() < 0.2 * totals.stddev).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "lognormal", "boxcox", "logit"])
def test_transformed_families_predict_in_their_own_units_and_survive_files(family, stack, tmp_path):
    back = {"gaussian": lambda z: z, "logit": lambda z: 100 * special.expit(z)}.get(family, np.exp)
    options = {"family": family, "gaps": True, "local_sill": False, "bounds": (0, 100) if family == "logit" else None}
    fit = ts.fit(COORDS[SEEN], back(GAPPY), X[SEEN], trend="linear", **options)
    found = fit.predict(COORDS[NEW], X[NEW])
    close(found.median / torch.tensor(back(stack.predict(COORDS[NEW], X[NEW]).median.numpy())), 1, 1e-4)
    close(fit.predict(COORDS[NEW], X[NEW], target="response").mean / found.mean, 1, 0.02)
    fit.save(tmp_path / "stack")
    for clone in (ts.load(tmp_path / "stack"), pickle.loads(pickle.dumps(fit)), fit.to("cpu")):
        same(clone.predict(COORDS[NEW], X[NEW]), found, 1e-10)
        close(clone.sample(2, seed=0).outcome, fit.sample(2, seed=0).outcome, 1e-8)
        assert str(clone) == str(fit)


def test_any_container_and_a_row_for_each_reading_give_the_same_fit(stack):
    import polars as pl

    site, outcome = MEASURED.nonzero()
    one_each = np.where(np.arange(2) == outcome[:, None], GAPPY[site], np.nan)
    tables = pl.DataFrame(GAPPY, nan_to_null=True), pd.DataFrame(GAPPY).astype("Float64"), np.ma.masked_invalid(GAPPY)
    options = {"gaps": True, "trend": "linear", "local_sill": False}
    fits = [ts.fit(COORDS[SEEN], y, X[SEEN], **options) for y in (*tables, torch.tensor(GAPPY))]
    for fit in (*fits, ts.fit(COORDS[site], one_each, X[site], **options)):
        close(fit.predict(COORDS[45:50], X[45:50]).mean, stack.predict(COORDS[45:50], X[45:50]).mean, 1e-3)


def test_it_takes_time_folds_and_validation():
    days, folds = np.arange(200) % 4, np.arange(200) % 3
    stack = ts.fit(COORDS[SEEN], GAPPY + days[:, None], X[SEEN], time=days, folds=folds, gaps=True)
    found = stack.predict(COORDS[NEW], X[NEW], time=3)
    assert ts.metrics.rmse(found[:, 0], TRUTH[NEW, 0] + 3) < 0.7 * TRUTH[NEW, 0].std() and "3-fold" in str(stack)
    kept = np.arange(200) % 2 == 0
    refit = ts.fit(
        COORDS[SEEN][kept], (GAPPY + days[:, None])[kept], X[SEEN][kept], time=days[kept], folds=folds[kept], gaps=True
    )
    same(stack.validate(kept)[~kept], refit.predict(COORDS[SEEN][~kept], X[SEEN][~kept], time=days[~kept]), 1e-5)


def test_a_rare_outcome_is_learnt_among_many_sites():
    coords = np.random.default_rng(2).random((4000, 2))
    field = np.sin(19 * coords[:, 0]) * np.cos(23 * coords[:, 1])
    y = np.c_[-3 * field, field] + 0.1 * np.random.default_rng(3).normal(size=(4000, 2))
    stack = ts.fit(coords, np.where(np.arange(4000)[:, None] < [25, 4000], y, np.nan), gaps=True)
    assert ts.metrics.rmse(stack.predict(coords[25:500])[:, 0], y[25:500, 0]) < 0.3 * y[:, 0].std()


def test_a_wild_value_names_its_outcome_and_its_row():
    y = GAPPY.copy()
    y[77, 1] = -500
    with pytest.warns(UserWarning, match=r"for 'y1', y has 1 wild value, such as -500 \(row 77\)"):
        ts.fit(COORDS[SEEN], y, gaps=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gaps": False}, "missing.*with gaps=True"),
        ({"y": np.where(np.arange(200)[:, None] < [3, 200], GAPPY, np.nan)}, "3 measured values of 'y0'.*at least 5"),
        ({"y": GAPPY * [np.nan, 1]}, "0 measured values of 'y0'"),
        ({"y": GAPPY[:, 0]}, "is for several outcomes"),
        ({"y": np.tile(GAPPY, 5)}, "up to 8 outcomes"),
        ({"y": np.where(GAPPY > 3, np.inf, GAPPY)}, "infinite"),
        (
            {"X": pd.DataFrame({"use": ["crop"] * 150 + ["wood"] * 50}), "trend": "linear"},
            r"'y0' is measured.*\(use\[wood\]\)",
        ),
        ({"family": "poisson"}, "takes one outcome"),
        ({"family": "lognormal"}, "negative values"),
        ({"candidates": ref.small_grid()}, "takes only the candidates of a fit with gaps=True"),
        ({"prior": ts.Prior(shape=2)}, "cannot take prior="),
        ({"X": X[SEEN], "terms": [ts.Varying(0, variance=1)]}, "cannot take variance="),
        ({"gaps": "yes"}, "gaps must be"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message, forbid_work):
    forbid_work()
    with pytest.raises(ValueError, match=message):
        ts.fit(COORDS[SEEN], **{"y": GAPPY, "gaps": True} | options)
