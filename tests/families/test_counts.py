import numpy as np
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import special, stats

import torchstack as ts
from torchstack.families import iteration

MODEL = ts.ConjugateGP(ts.Matern(1.5, decay=5), noise_ratio=0.1, sill=0.8)
PRIOR = ts.Prior(beta_mean=0.0, beta_cov=2.0)
both = pytest.mark.parametrize("family", ["poisson", "binomial"])


def counts(family, n=40):
    """coords, y and X, then the size and its keyword."""
    (coords, y, X), rng = ref.field(n), np.random.default_rng(1)
    f, size = y - 1 - 1.5 * X[:, 0], rng.integers(1, 8, n)
    y = rng.poisson(size * np.exp(f)) if family == "poisson" else rng.binomial(size, special.expit(f))
    return (coords, y, X), size, "exposure" if family == "poisson" else "trials"


def covariance(coords, X):
    """Of the signal."""
    return 0.8 * (ref.matern(coords, coords, 5, 1.5) + 2 * ref.with_ones(X) @ ref.with_ones(X).T)


@pytest.mark.slow
@both
def test_the_signal_agrees_with_nuts_over_the_latent_field(family):
    import pyro
    from pyro.infer import MCMC, NUTS

    (coords, y, X), size, name = counts(family, 30)
    C = covariance(coords, X)
    root, observed, sizes = (torch.tensor(x).double() for x in (np.linalg.cholesky(C + 0.08 * np.eye(30)), y, size))

    def energy(state):
        f = root @ state["white"]
        cumulant = f.exp() if family == "poisson" else torch.nn.functional.softplus(f)
        return state["white"].square().sum() / 2 - (observed * f - sizes * cumulant).sum()

    # The chain runs in coordinates that make the posterior nearly round, which changes only its speed.
    start = torch.zeros(30).double()
    for _ in range(30):
        hessian = torch.autograd.functional.hessian(lambda x: energy({"white": x}), start)
        start = start - hessian.inverse() @ torch.func.grad(lambda x: energy({"white": x}))(start) / 2
    shape = torch.linalg.cholesky(hessian.inverse())
    kernel = NUTS(potential_fn=lambda state: energy({"white": start + shape @ state["x"]}), adapt_mass_matrix=False)
    with torch.random.fork_rng(devices=[]), pyro.validation_enabled(False):
        torch.manual_seed(0)
        chain = MCMC(kernel, 1500, 60, {"x": torch.zeros(30).double()}, disable_progbar=True)
        chain.run()
    f = ((start + chain.get_samples()["x"] @ shape.mT) @ root.mT).numpy()
    smoother = np.linalg.solve(C + 0.08 * np.eye(30), C)
    mean, deviation = (f @ smoother).mean(0), np.sqrt((f @ smoother).var(0) + (C - C @ smoother).diagonal())
    signal = MODEL.condition(coords, y, X, family=family, prior=PRIOR, **{name: size}).predict(
        coords, X, target="signal"
    )
    assert np.abs((signal.mean.numpy() - mean) / deviation).max() < 0.1
    close(signal.stddev.numpy() / deviation, 1, 0.05)


@both
def test_three_sites_agree_with_quadrature(family):
    (coords, y, X), size, name = counts(family, 3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(90)
    white = np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 3)
    f = white @ np.linalg.cholesky(covariance(coords, X) + 0.08 * np.eye(3)).T
    mass = np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3).ravel()
    each = stats.poisson.pmf(y, size * np.exp(f)) if family == "poisson" else stats.binom.pmf(y, size, special.expit(f))
    fit = MODEL.condition(coords, y, X, family=family, prior=PRIOR, **{name: size})
    close(fit.log_marginal_likelihood, np.log(mass @ each.prod(1)), 0.01)
    posterior, signal = mass * each.prod(1), fit.predict(coords, X, target="signal")
    smoother = np.linalg.solve(covariance(coords, X) + 0.08 * np.eye(3), covariance(coords, X))
    close((signal.mean.numpy() - posterior @ f @ smoother / posterior.sum()) / signal.stddev.numpy(), 0, 0.02)


@both
@pytest.mark.parametrize("folds", ["loo", 4])
def test_held_out_probabilities_are_close_to_those_of_refits(family, folds):
    (coords, y, X), size, name = counts(family)
    labels, options = np.arange(40) % (40 if folds == "loo" else folds), {"family": family, "prior": PRIOR}
    ours = ts.cross_validate([MODEL], coords, y, X, folds=labels, **options, **{name: size}).log_prob(y[:, None])[:, 0]
    for out in (labels == label for label in range(0, labels.max() + 1, 3)):
        refit = MODEL.condition(coords[~out], y[~out], X[~out], **options, **{name: size[~out]})
        assert (ours[out] - refit.predict(coords[out], X[out], **{name: size[out]}).log_prob(y[out])).abs().max() < 0.1


def test_single_trials_at_a_site_say_what_their_sum_does_and_exposure_only_moves_the_intercept():
    (coords, y, X), size, _ = counts("binomial")
    model, rows = ts.ConjugateGP(MODEL.kernel, 0, sill=0.8), np.arange(40).repeat(size)
    single = np.concatenate([np.arange(n) < k for n, k in zip(size, y, strict=True)])
    summed = model.condition(coords, y, X, family="binomial", trials=size, prior=PRIOR)
    apart = model.condition(coords[rows], single, X[rows], family="binomial", prior=PRIOR)
    same(*(fit.predict(coords, X, target="response") for fit in (summed, apart)), 0.01)
    hours, seconds = (ts.fit(coords, y, X, family="poisson", exposure=size * x) for x in (1, 3600))
    same(hours.predict(coords, X, exposure=2), seconds.predict(coords, X, exposure=7200), 1e-6)


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
@pytest.mark.parametrize("trend", ["linear", None])
def test_extreme_counts_give_finite_and_sensible_results(solver, trend):
    (coords, y, X), _, _ = counts("poisson", 60)

    def predict(y, family, **size):
        stack = ts.fit(coords, y, X, family=family, solver=solver, trend=trend, **size)
        prediction = stack.predict(coords + 1e-3, X, **size)
        assert torch.stack([prediction.stddev, *prediction.interval(), stack.held_out.log_prob(y)]).isfinite().all()
        assert (trend is None or stack.coefficients.stddev.max() < 5) and "nan" not in str(stack)
        return prediction.mean.numpy()

    assert np.median(predict(0 * y, "poisson")) < 0.1 and predict(0 * y, "binomial").max() < 0.1
    assert predict(0 * y + 9, "binomial", trials=9).min() > 8.5
    assert ((predict(X[:, 0] > 0, "binomial") > 0.5) == (X[:, 0] > 0)).mean() > 0.9
    millions = np.round(3e6 * np.exp(np.sin(4 * coords[:, 0])))
    close(predict(millions, "poisson") / millions, 1, 0.05)


def test_an_iteration_that_does_not_converge_warns(monkeypatch):
    monkeypatch.setattr(iteration, "MOST_SWEEPS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        MODEL.condition(*counts("poisson")[0], family="poisson")


@pytest.mark.slow
@both
@pytest.mark.filterwarnings("ignore:the held-out means")  # among 32 heavy-tailed fields, one's are 26% high
def test_proposals_recover_the_field_and_their_intervals_cover_the_response(family):
    rng, covered, sills = np.random.default_rng(0), [], []
    response, size = (np.exp, {"exposure": 5}) if family == "poisson" else (special.expit, {"trials": 20})
    for seed in range(32):  # one field's coverage has a standard deviation of about 0.035
        train, test, latent, _ = ts.experiments.simulate("simulation3", 350, num_test=200, seed=seed)
        truth = response(latent.numpy())
        y = rng.poisson(5 * truth[:150]) if family == "poisson" else rng.binomial(20, truth[:150])
        stack = ts.fit(train[0], y, family=family, **size)
        covered.append(ts.metrics.coverage(stack.predict(test[0], target="response"), truth[150:]))
        sills.append(stack.candidates[0].sill * (1 + stack.candidates[0].noise_ratio))
    assert 0.92 <= np.mean(covered) <= 0.98 and 0.75 < np.median(sills) < 1.3


def test_the_widest_proposal_does_not_take_over_the_mean_rate():
    coords, y, _ = ref.field(150)
    observed = np.random.default_rng(0).poisson(np.exp(0.8 * y))  # a large nugget, since X is left out
    stack = ts.fit(coords, observed, family="poisson")
    best = stack.candidates[0].condition(coords, observed, family="poisson")
    assert (stack.predict(coords + 0.2).mean / best.predict(coords + 0.2).mean).median() < 1.25
