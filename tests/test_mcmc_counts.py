"""NUTS for counts, against quadrature and against SciPy's densities."""

import itertools
import pickle
import warnings

import arviz as az
import numpy as np
import pyro.distributions as dist
import pytest
import reference as ref
from reference import close, same
from scipy import special, stats

import torchstack as ts
from torchstack import mcmc
from torchstack.api import read_job
from torchstack.inputs import Request
from torchstack.mcmc.latent import LatentTarget
from torchstack.stacking import pose

COORDS, Y, X = ref.field(30)
FAMILIES = "poisson", "binomial", "negbin"
SITES, NEW = np.array([[0.1, 0.2], [0.4, 0.3], [0.3, 0.9]]), np.array([[0.3, 0.4]])
COUNTS, SIZES = np.array([0, 2, 5]), np.array([2, 3, 6])


def sizes(family, values):
    return {"trials" if family == "binomial" else "exposure": values}


def probability(family, count, size, signal, shape):
    if family == "binomial":
        return stats.binom.pmf(count, size, special.expit(signal))
    mean = size * np.exp(signal)
    return (
        stats.poisson.pmf(count, mean)
        if family == "poisson"
        else stats.nbinom.pmf(count, shape, shape / (shape + mean))
    )


def quadrature(family):
    """Posterior means, over a grid of the parameters and of the three rows' signals.

    The sill and the noise are at the midpoints of equal shares of their priors.
    """
    axis, shares = np.linspace(-9, 7, 41), (np.arange(16) + 0.5) / 16
    signal = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
    likelihoods = {
        noise: probability(family, COUNTS, SIZES, signal, np.clip(1 / noise, 0.1, 1e6)).prod(1)
        for noise in (stats.halfnorm.ppf(shares) ** 2).tolist()
    }
    everywhere, totals = np.r_[SITES, NEW], np.zeros(6)
    for decay, sill in itertools.product(1 + 7 * (np.arange(5) + 0.5) / 5, stats.invgamma(4, scale=3).ppf(shares)):
        covariance = sill * (ref.matern(everywhere, everywhere, decay, 0.5) + 0.5)
        for noise, likelihood in likelihoods.items():
            inverse = np.linalg.inv(covariance[:3, :3] + np.eye(3) * (1e-4 * sill if family == "negbin" else noise))
            solved = signal @ inverse
            mass = likelihood * np.exp(-(solved * signal).sum(1) / 2) * np.sqrt(np.linalg.det(inverse))
            means = mass @ solved
            totals += [
                *mass.sum() * np.array([1, decay, np.log(sill), noise**0.5]),
                0.5 * sill * means.sum(),
                means @ covariance[3, :3],
            ]
    return totals[1:] / totals[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the held-out means", "ignore:NUTS had . diverg")
@pytest.mark.parametrize("family", FAMILIES)
def test_the_posterior_of_three_counts_agrees_with_quadrature(family):
    options = {"prior": ts.Prior(0.0, 0.5, 4, 3), "decay": dist.Uniform(1.0, 8.0), "nu": 0.5, "warmup_steps": 100}
    options |= {} if family == "negbin" else {"nugget": dist.Gamma(0.5, 0.5)}
    fit = mcmc.fit(SITES, COUNTS, family=family, **sizes(family, SIZES), **options, num_samples=400)
    noise = 1 / fit.draws["shape"] if family == "negbin" else fit.draws["nugget"]
    signal = fit.predict(NEW, target="signal").loc[0].view(2, -1)
    each = fit.draws["decay"], fit.draws["sill"].log(), noise.sqrt(), fit.draws["coefficients"][..., 0], signal
    for draws, expected in zip(each, quadrature(family), strict=True):
        assert abs(draws.mean() - expected) < 4 * az.mcse(draws.numpy()).item()
        assert az.ess(draws.numpy()).item() > 200


def target_for(family, prior, coords=COORDS, nugget=None):
    options = ref.outcomes(Y)[family] | {"relative_noise": np.linspace(0.5, 2, 30)}
    job = read_job(Request(coords=coords, X=X, prior=prior, **options))
    target = LatentTarget(job.family, pose(job).problem, job.recipe.prior, None, None, nugget)
    return target, target.settle(job.recipe.prior)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("case", [{"prior": None}, {"prior": ts.Prior(0.3, 2.0), "coords": COORDS[np.arange(30) // 2]}])
def test_the_gradient_is_that_of_the_energy(family, case):
    target, mode = target_for(family, **case)
    rng = np.random.default_rng(0)
    whole = np.r_[mode + 0.3 * rng.normal(size=len(mode)), rng.normal(size=sum(target.sizes))]
    for point in (whole, whole[: len(mode)]):
        differences = [
            (target.energy(point + h)[0] - target.energy(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(point))
        ]
        close(target.energy(point)[1], differences, 1e-4)


@pytest.fixture(scope="module", params=FAMILIES)
def fit(request):
    with warnings.catch_warnings(action="ignore"):
        return mcmc.fit(COORDS, X=X, **ref.outcomes(Y)[request.param], num_samples=10, warmup_steps=20, num_chains=2)


@pytest.mark.slow
def test_a_prediction_is_the_average_over_the_draws_of_kriging_their_fields(fit):
    family = ref.family_of(fit)[0]
    size, design = sizes(family, 5), ref.with_ones(X)
    fields = ref.stored(fit, "regression/own_outcomes").numpy() + design @ ref.stored(fit, "regression/origin").numpy()
    spread = np.diag([5.0, 2.5 / X.std()])
    to_raw = np.array([[1, -X.mean()], [0, 1]])
    V, centre = to_raw @ spread**2 @ to_raw.T, ref.stored(fit, "working/guess").mean().item()
    points, rows = np.r_[COORDS, NEW], np.r_[design, [[1, 0.7]]]
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    draws, chances = {name: x.flatten().numpy() for name, x in fit.draws.items()}, []
    for g, field in enumerate(fields):
        C = draws["sill"][g] * ref.matern(points, points, draws["decay"][g], draws["nu"][g])
        C = C + rows @ V @ rows.T + draws["nugget"][g] * np.eye(31)
        solved = np.linalg.solve(C[:30, :30], C[:30, 30])
        signal = centre + solved @ (field - centre) + np.sqrt(C[30, 30] - solved @ C[:30, 30]) * nodes
        shape = draws["shape"][g] if family == "negbin" else None
        chances.append(weights @ probability(family, 3, 5, signal, shape) / weights.sum())
    close(fit.predict(NEW, [0.7], **size).log_prob(3).exp(), [np.mean(chances)], 1e-5)


def test_it_samples_totals_saves_prints_and_exports_like_a_stack(fit, tmp_path):
    size = sizes(ref.family_of(fit)[0], 5)
    prediction, draws = fit.predict(COORDS[:4], X[:4], **size), fit.sample(20_000, COORDS[:4], X[:4], **size, seed=0)
    for count in (0, 2, 4):
        close((draws.outcome <= count).double().mean(0), prediction.cdf(count), 0.015)
    total = fit.totals(COORDS[:4], X[:4], num_draws=4000)
    assert abs(total.draws.mean() - total.mean) < 4 * total.stddev / 4000**0.5
    fit.save(tmp_path / "fit")
    for copy in (ts.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        same(copy.predict(COORDS[:4], X[:4], **size), prediction)
        close(copy.held_out.log_prob(fit.data.readings.y), fit.held_out.log_prob(fit.data.readings.y))
        assert str(copy) == str(fit) and "NUTS, 20 draws" in str(fit) and "sill" in copy.tables()["draws"].index
    exported = fit.to_arviz()
    harmonic = -special.logsumexp(-exported.log_likelihood.y.values.reshape(20, 30), 0, b=1 / 20)
    close(harmonic, fit.held_out.log_prob(fit.data.readings.y))
    assert ("shape" in exported.posterior) == (ref.family_of(fit)[0] == "negbin")
    assert len(ts.plot.density(fit, "sill").lines) == 1 and len(fit.next_sites(COORDS, 2)) == 2
    assert all(model.sill is not None for model in mcmc.draw_candidates(fit, 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"coords": np.random.default_rng(0).random((2001, 2)), "y": np.ones(2001)},
            "at most 2,000 rows.*sum the rows",
        ),
        ({"solver": ts.Vecchia()}, "leave solver out"),
        ({"family": "negbin", "nugget": 0.1}, "in place of a nugget"),
        ({"prior": ts.Prior(shape=2)}, "both the shape and the rate"),
        ({"nu": 30}, "at most 20"),
        ({"coords": np.zeros((30, 2))}, "one distinct site|same"),
        ({"trials": 3}, "trials applies"),
        ({"y": Y}, "negative counts"),
        ({"family": "gamma"}, "takes the families .*negbin, but not 'gamma'"),
    ],
)
def test_what_it_cannot_serve_is_refused_before_any_chain_runs(options, message, forbid_work):
    forbid_work()
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=message):
        mcmc.fit(**{"coords": COORDS, "y": np.arange(30) % 4, "family": "poisson"} | options)


def test_compare_runs_counts_with_the_sizes_of_each_set():
    y, trials = ref.outcomes(Y)["binomial"]["y"], 8 + np.arange(30) % 3
    train, test = (COORDS[:22], y[:22], X[:22]), (COORDS[22:], y[22:], X[22:])
    short = {"num_samples": 10, "warmup_steps": 10, "num_chains": 1}
    with warnings.catch_warnings(action="ignore"):
        table = ts.experiments.compare(train, test, family="binomial", trials=(trials[:22], trials[22:]), nuts=short)
    direct = ts.fit(*train, family="binomial", trials=trials[:22], trend="linear")
    for method, fit in (("densities", direct), ("nuts", table.fits["nuts"])):
        expected = fit.predict(test[0], test[2], trials=trials[22:]).log_prob(test[1]).mean()
        close(table[method]["mean_log_density"], expected)
    close(table.fits["nuts"].data.readings.size, trials[:22])
    for options, message in (
        ({"trials": trials}, "or a pair"),
        ({"trials": (9, trials)}, "30 rows"),
        ({"family": "hurdle"}, "dict of fits"),
    ):
        with pytest.raises(ValueError, match=message):
            ts.experiments.compare(train, test, **{"family": "binomial"} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the effective sample size", "ignore:R-hat", "ignore:NUTS had")
def test_very_overdispersed_counts_keep_their_mean_or_warn():
    rng = np.random.default_rng(0)
    y, short = rng.poisson(rng.gamma(0.3, 20 / 0.3, 30)), {"num_chains": 1, "warmup_steps": 50, "num_samples": 100}
    with warnings.catch_warnings(action="ignore"):
        total = mcmc.fit(COORDS, y, family="negbin", **short).totals(COORDS + 0.01, weights=1 / 30)
    lower, upper = total.interval(0.9)
    assert lower < total.mean < upper and lower < 20 < upper
    with pytest.warns(UserWarning, match="held-out means.*narrow the priors"):
        mcmc.fit(COORDS, y, family="poisson", nugget=12, **short)
