import warnings

import numpy as np
import pytest
import reference as ref
from reference import same

import torchstack as ts
from torchstack.families import iteration
from torchstack.proposals import proposing

COORDS, Y, _ = ref.field(60)
iterated = pytest.mark.parametrize(
    ("y", "options"),
    [
        (np.round(np.exp(Y / 2)), {"family": "poisson"}),
        (Y > 1, {"family": "binomial"}),
        (Y, {"family": "student"}),
        (Y.clip(0), {"censored": Y < 0}),
    ],
    ids=["poisson", "binomial", "student", "censored"],
)


@iterated
def test_a_singular_candidate_is_named_without_a_warning_about_convergence(y, options, recwarn):
    singular = ts.ConjugateGP(ts.Matern(10, decay=1e-4), noise_ratio=1e-20, sill=1e20)
    with pytest.raises(ValueError, match="no candidate could be factorised, such as .*nu=10"):
        ts.fit(COORDS, y, candidates=[singular], **options)
    assert not recwarn


@iterated
def test_the_next_candidate_settles_the_pseudo_data_if_the_lead_fails_on_the_way(y, options, monkeypatch):
    candidates = [ts.ConjugateGP(ts.Matern(1.5, decay=4), noise_ratio=0.5, sill=1) for _ in range(2)]
    expected = ts.fit(COORDS, y, candidates=candidates, **options).predict(COORDS)
    score, settle, leads = iteration.Iteration.score, iteration.Iteration.converge, []

    def noting_the_lead(self, model, sweeps):
        if sweeps == iteration.MOST_SWEEPS:
            leads.append(model)
        return settle(self, model, sweeps)

    def failing_the_first_lead(self, model):
        scores = score(self, model)
        return scores._replace(ok=scores.ok & (model not in leads[:1]))

    monkeypatch.setattr(iteration.Iteration, "converge", noting_the_lead)
    monkeypatch.setattr(iteration.Iteration, "score", failing_the_first_lead)
    same(ts.fit(COORDS, y, candidates=candidates, **options).predict(COORDS), expected)
    assert len(leads) == 2


@pytest.mark.parametrize("name", ["poisson", "binomial", "negbin", "gamma"])
def test_starting_from_the_proposals_pseudo_data_saves_sweeps_and_ends_at_the_same_fit(name, monkeypatch):
    coords, y, _ = ref.field(150)
    order = np.r_[np.arange(150), 7, 7]  # the proposals leave copies out, and sort the rest
    options = ref.outcomes(y)[name]
    options = options | {"coords": coords[order], "y": options["y"][order]}
    score, sweeps = iteration.Iteration.score, []
    monkeypatch.setattr(iteration.Iteration, "score", lambda self, model: sweeps.append(1) or score(self, model))

    def fit():
        sweeps.clear()
        with warnings.catch_warnings(action="ignore"):
            return ts.fit(**options).predict(coords + 0.02, target="signal"), len(sweeps)

    warm, fewer = fit()
    monkeypatch.setattr(proposing, "Start", lambda *_: None)
    cold, more = fit()
    assert fewer < more
    assert ((warm.mean - cold.mean) / cold.stddev).abs().max() < 0.05
    assert (warm.stddev / cold.stddev - 1).abs().max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "n"), [(0, 3300), (1, 3300), (2, 3300), (1, 2000), (2, 2000)])
def test_vecchia_settles_where_wide_regions_have_only_zeros(seed, n):
    def rate(at):
        return np.exp(9 * np.sin(6 * at[:, 0]) * np.cos(4 * at[:, 1]) - 5)

    rng = np.random.default_rng(seed)
    coords = rng.random((n, 2))
    stack, new = ts.fit(coords, rng.poisson(rate(coords)), family="poisson"), rng.random((2000, 2))  # a warning fails
    found = stack.predict(new, target="response")
    assert abs(found.mean.sum() / rate(new).sum() - 1) < 0.05 and found.mean.max() < 1.5 * rate(new).max()
    is_resolved = rate(new) > 1e-4  # no count tells how deep a hole is, and the exact solver misses there too
    assert ts.metrics.coverage(found[is_resolved], rate(new)[is_resolved]) > 0.85
    assert (rate(new) > found.interval(0.95)[1].numpy()).mean() < 0.1  # the zeros do not count more than once


@pytest.mark.slow
def test_among_zeros_vecchia_maps_what_the_exact_solver_does():
    rng = np.random.default_rng(2)
    coords, new = rng.random((2000, 2)), rng.random((500, 2))
    y = rng.poisson(np.exp(9 * np.sin(6 * coords[:, 0]) * np.cos(4 * coords[:, 1]) - 5))
    model = ts.ConjugateGP(ts.Matern(2.5, effective_range=1.5), 1e-3, sill=50)
    near, exact = (
        model.condition(coords, y, family="poisson", solver=solver).predict(new, target="signal")
        for solver in (ts.Vecchia(), ts.Exact())
    )
    assert ((near.mean - exact.mean) / exact.stddev).mean().abs() < 0.5
