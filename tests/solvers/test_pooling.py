from functools import partial

import numpy as np
import pytest
import reference as ref
from reference import close, same
from scipy import stats

import torchstack as ts

MODEL, CORRELATION = ts.ConjugateGP(ts.Matern(1.5, decay=6), 0.3), partial(ref.matern, decay=6, nu=1.5)


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=40)], ids=repr)
@pytest.mark.parametrize("folds", ["rows", "sites", "pairs of sites", "across sites"])
def test_repeated_sites_give_the_literal_answers_for_the_rows(solver, folds):
    (coords, y, X), rng = ref.field(), np.random.default_rng(0)
    site, noise = rng.integers(0, 17, 40), np.r_[0, rng.uniform(0.5, 2, 39)]
    labels = {"rows": np.arange(40), "sites": site, "pairs of sites": site // 2, "across sites": np.arange(40) % 3}[
        folds
    ]
    options = {"prior": ref.PRIOR, "relative_noise": noise, "folds": labels, "solver": solver}
    stack, design = ts.fit(coords[site], y, X, candidates=[MODEL], **options), ref.with_ones(X)
    K = CORRELATION(coords[site], coords[site]) + 0.3 * np.diag(noise) + design @ ref.PRIOR.beta_cov @ design.T

    def log_density(rows):
        return stats.multivariate_t(design[rows] @ ref.PRIOR.beta_mean, 0.75 * K[np.ix_(rows, rows)], df=4).logpdf(
            y[rows]
        )

    close(stack.log_marginal_likelihood, [log_density(np.arange(40))])
    others = [np.flatnonzero(labels != label) for label in labels]
    close(
        stack.held_out.log_prob(y), [log_density(np.r_[rest, i]) - log_density(rest) for i, rest in enumerate(others)]
    )


def test_many_readings_a_station_map_like_the_station_means():
    coords, rng = ref.field(100)[0], np.random.default_rng(0)
    y = np.sin(5 * coords[:, :1]) + np.cos(4 * coords[:, 1:]) + 0.5 * rng.normal(size=(100, 32))
    rows, targets = (np.repeat(coords, 32, 0), y.ravel()), rng.random((200, 2))
    stack, means = ts.fit(*rows), ts.fit(coords, y.mean(1)).predict(targets, target="signal")
    signal = stack.predict(targets, target="signal")
    assert "Leave-one-site-out" in str(stack) and stack.solver == ts.Exact()
    assert (
        0.8 < signal.stddev.mean() / means.stddev.mean() < 1.2
        and ((signal.mean - means.mean) / means.stddev).std() < 0.5
    )
    exact, vecchia = (MODEL.condition(*rows, solver=solver) for solver in (ts.Exact(), None))
    assert vecchia.solver == ts.Vecchia()
    same(vecchia.predict(targets, target="signal"), exact.predict(targets, target="signal"), 0.01)


def test_default_folds_hold_out_whole_sites_only_for_proposals():
    (coords, y, _), site = ref.field(60), np.arange(60) % 20
    proposed = {"candidates": ref.as_users(ts.propose(coords[site], y)), "local_sill": True}
    for default, explicit in [
        ({}, {"folds": site}),
        ({"folds": "loo"}, {"folds": np.arange(60)}),
        (proposed, proposed | {"folds": "loo"}),
    ]:
        same(ts.fit(coords[site], y, **default).held_out, ts.fit(coords[site], y, **explicit).held_out)
    boreholes = np.c_[coords[site], np.arange(60) // 20]
    same(ts.fit(boreholes, y).held_out, ts.fit(boreholes, y, folds=site).held_out)
